"""The outputs' means after their controls: which controls to use, and what they leave."""

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.readout import jumps, unseen
from mcdsl._estimate.readout.allowances import TOLERATED_BIAS
from mcdsl._estimate.readout.regression import EPSILON, Fit, fit_controls
from mcdsl._estimate.readout.subject import Control, Observed, Subject
from mcdsl._kernel.points import Pooled
from mcdsl._types import Array

_FALSE_ALARM = 1e-8
_FEWEST_TO_CONTRADICT = 100
_MARGIN_ON_UNSEEN_MASS = 3
_NOTICEABLE_SHIFT = 2


@frozen(eq=False)
class AppliedControls:
    """`fit` is in the kernel's scaled columns, and the rest in the user's scale.

    Attributes:
        fitted: what is subtracted from the kernel's outputs, with a row for each output and a
            column for each control.
        coefficients: those, plus the ones that the kernel applied itself.
        means: the controls' exact means. `errors` bounds their errors.
        columns: where each control's columns stand in these.
    """

    fit: Fit
    fitted: Array
    coefficients: Array
    means: Array
    errors: Array
    columns: dict[Control, slice]
    notes: tuple[Note, ...]

    def residuals(self, table: Array, value: Array) -> Array:
        """How far each row of a table of columns lies from `value`, after the controls."""
        controls = table[:, len(value) : len(value) + len(self.means)]
        gaps = table[:, : len(value)] - (controls - self.means) @ self.fitted.T - value
        return np.where(np.isfinite(gaps), gaps, 0)

    def mix(self, scales: Array) -> Array:
        """The weights on the scaled columns that give each scaled output after its controls."""
        outputs, controls = self.fitted.shape
        places, mix = slice(outputs, outputs + controls), np.eye(outputs, len(scales))
        mix[:, places] = -self.fitted * scales[:outputs, None] / scales[places]
        return mix


def apply_controls(subject: Subject, observed: Observed) -> AppliedControls:
    outputs, pooled, scales = subject.columns.outputs, observed.pooled, observed.scales
    edges = np.cumsum([0, *(control.node.size for control in subject.stored)])
    columns = {control: slice(*edges[i : i + 2]) for i, control in enumerate(subject.stored)}
    means, errors = np.zeros((2, edges[-1]))
    usable, undone = np.zeros((2, edges[-1]), bool)
    offsets, notes = np.zeros((outputs, edges[-1])), []
    places = outputs + np.arange(edges[-1])
    for control, own in columns.items():
        means[own], errors[own] = np.ravel(control.mean.value), np.ravel(control.mean.error)
        offsets[:, own] = 0 if control.offset is None else control.offset
        hearing = _Hearing(subject, observed, control, places[own], means[own], errors[own])
        if control.inspect is not None:
            control.inspect(hearing.seen)
        usable[own], undone[own], said = hearing.verdict()
        notes += said
    gaps = pooled.mean[places] - means * scales[places]
    to_scaled = scales[:outputs, None] / scales[places]
    if (taken_back := offsets * undone).any():
        pooled = _added_back(pooled, places, taken_back * to_scaled, gaps)
    fit = fit_controls(pooled, outputs, places[usable], gaps[usable])
    fitted = 0 - taken_back
    fitted[:, usable] = fit.coefficients / to_scaled[:, usable]
    return AppliedControls(fit, fitted, fitted + offsets, means, errors, columns, tuple(notes))


def _added_back(pooled: Pooled, places: Array, offsets: Array, gaps: Array) -> Pooled:
    """The moments that the kernel would have given, had it not subtracted these offsets."""
    mix, mean = np.eye(len(pooled.mean)), pooled.mean.copy()
    mix[: len(offsets), places] = offsets
    mean[: len(offsets)] += offsets @ gaps
    return evolve(
        pooled,
        mean=mean,
        covariance=mix @ pooled.covariance @ mix.T,
        spread=mix @ pooled.spread @ mix.T,
        replicates=None if pooled.replicates is None else pooled.replicates @ mix.T,
    )


class _Hearing:
    """Sets one control's draws against its stated mean. Arrays have an entry for each column."""

    def __init__(
        self,
        subject: Subject,
        observed: Observed,
        control: Control,
        places: Array,
        mean: Array,
        error: Array,
    ) -> None:
        self.subject, self.observed, self.control = subject, observed, control
        self.places, self.mean, self.scale = places, mean, observed.scales[places]
        pooled = observed.pooled
        self.seen = pooled.mean[places] / self.scale
        self.noise, self.spread = (
            np.sqrt(np.diag(each)[places]) / self.scale
            for each in (pooled.covariance, pooled.spread)
        )
        self.gap = np.abs(self.seen - mean) - error
        self.limit = student_quantile(pooled.dof, _FALSE_ALARM) + 1

    def verdict(self) -> tuple[Array, Array, list[Note]]:
        """Which columns to fit, which to take back from the kernel's outputs, and what to say."""
        subject, control, units = self.subject, self.control, self.observed.moments.units
        size = np.abs(self.seen) + self.spread + (0 if subject.weighted else self._typical_size())
        # A mirror can cancel a control down to rounding, which must not be fitted.
        heard = varies = self.noise > 16 * EPSILON * size
        if control.node.dtype == bool and not subject.weighted:
            # An indicator's variance follows from its mean, so no hits say something too.
            due = np.sqrt(np.abs(self.mean * (1 - self.mean)) / units) + 1 / units
            self.noise, heard = np.where(varies, self.noise, due), np.ones_like(varies)
        contradicted = heard & (self.gap > self.limit * self.noise)
        # Observed rows may be a skewed sample on purpose, with the control there to correct it.
        contradicted &= units >= _FEWEST_TO_CONTRADICT and bool(subject.laws)
        # A mean that is surely right is contradicted by draws that missed what makes it up.
        given, free = control.mean_is_given, control.fitting != "fixed"
        dropped = not given or (free and subject.weighted)
        usable = varies & free & ~(contradicted & dropped)
        applied = not given and control.offset is not None
        doubt = not dropped or applied
        if doubt and contradicted.any():
            contradicted &= self.gap > self._excuse()
        if applied and contradicted.any():
            contradicted &= ~self._cancels_what_was_missed()
        elif not (given or doubt) and contradicted.any():
            doubt = bool((contradicted & self._would_move_an_output()).any())
        if not contradicted.any() or not (given or doubt):
            return usable, np.zeros_like(usable), []
        note = self._note(int(contradicted.argmax()), dropped, doubt)
        return usable, contradicted & (not given), [note]

    def _typical_size(self) -> Array:
        probes = self.control.probes.reshape(len(self.control.probes), -1) * 1.0
        size: Array = np.nan_to_num(np.abs(probes), posinf=0).mean(axis=0)
        return size

    def _excuse(self) -> Array:
        """How far off the draws may be, given a jump that they hide or a tail that they missed."""
        subject, observed = self.subject, self.observed
        alone = np.eye(len(observed.scales))[self.places]
        grain = jumps.grain(subject, observed, alone, np.zeros(1)) / self.scale
        # No unit can lie farther out than this, given the spread.
        reach = self.spread * np.sqrt(observed.moments.units)
        far = unseen.beyond(
            subject, lambda table: np.nan_to_num(table[:, self.places] - self.seen), reach
        )
        missed = 0 if far is None else _MARGIN_ON_UNSEEN_MASS * far.mean
        excuse: Array = self.limit * np.maximum(self.noise, grain) + missed
        return excuse

    def _cancels_what_was_missed(self) -> Array:
        """Whether far draws show values that would make up the gap, and the outputs share them."""
        # A derived mean has imported this already.
        from mcdsl._exact.witness import Witness

        subject, pooled = self.subject, self.observed.pooled
        table = unseen.far_columns(subject)
        if table is None or Witness(self.control.node, subject.laws).is_well_sampled:
            return np.zeros(len(self.gap), bool)
        own, table = slice(0, subject.columns.outputs), table[np.isfinite(table).all(axis=1)]
        reach = (table[:, self.places] - self.seen) * np.sign(self.mean - self.seen)
        # Smaller values would have to be so common that the run would have met them.
        large = reach * -np.log(_FALSE_ALARM) > self.gap * self.observed.moments.units
        scale = self.observed.scales[own]
        left = np.abs(table[:, own] - pooled.mean[own] / scale)
        shift = left.T @ large * self.gap / (reach * large).sum(axis=0)
        stderr = np.sqrt(np.diag(pooled.covariance)[own]) / scale
        rounding = 16 * EPSILON * np.abs(self.control.offset * self.gap)
        shared: Array = (shift <= TOLERATED_BIAS * stderr[:, None] + rounding).all(axis=0)
        return shared

    def _would_move_an_output(self) -> Array:
        """An output that follows the control closely may have missed what the control did."""
        covariance, outputs = self.observed.pooled.covariance, self.subject.columns.outputs
        errors = np.sqrt(np.diag(covariance))
        correlation = (
            covariance[:outputs, self.places] / errors[:outputs, None] / errors[self.places]
        )
        moves: Array = (np.abs(correlation) * self.gap > _NOTICEABLE_SHIFT * self.noise).any(axis=0)
        return moves

    def _note(self, place: int, dropped: bool, doubt: bool) -> Note:
        seen, mean = self.seen[place], self.mean[place]
        if not dropped:
            advice = "Check it: a wrong mean biases the estimate."
        elif self.control.mean_is_given:
            advice = "It was left out. Check it, or the proposal."
        else:
            advice = "It was left out. The draws may have missed rare large values: raise n."
        return Note(
            "mean-contradicted",
            f"{self.control.label}: the draws average {seen:.6g}, which is "
            f"{abs(seen - mean) / self.noise[place]:.0f} standard errors from the stated mean "
            f"{mean:.6g}. {advice}",
            doubt,
        )
