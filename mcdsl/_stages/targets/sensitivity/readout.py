"""From the means of a design's products to the indices, which are their ratios."""

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.readout.unseen import UNSEEN_TAIL
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._stages.targets.sensitivity.design import Design
from mcdsl._types import Array

# What none of n units showed has a chance below 3.7/n at 95%, which is about two of these errors.
_ERROR_FOR_UNSEEN = 1.9
_ROUNDING = 1e-12
_FEWEST_CARRIERS = 3
# Squaring doubles the upward bias of an estimated tail index, as well as the index.
# It counts for less where wider draws have measured the tail itself.
_TAIL_BELIEVED, _TAIL_BELIEVED_IF_MEASURED = 0.8, 0.65
_ERROR_FOR_BEYOND, _TOLERATED_BEYOND = 0.75, 0.6
# Where no variance has shown, nothing says that more draws will show any.
_RATE_WITHOUT_VARIANCE = 0.1
_MOST_LISTED = 4


@frozen(eq=False)
class Indices:
    """The target of a design.

    Attributes:
        outputs: the layout of the integrand.
        needs: for some inputs, the units below which their tails are in doubt.
    """

    design: Design
    groups: tuple[str, ...]
    outputs: Layout
    needs: Mapping[str, int]

    @property
    def layout(self) -> Layout:
        """The groups lie along the last axis, after the axes of the outputs."""
        outputs = self.outputs
        named = (tuple(outputs.labels()),) if outputs.names else (None,) * len(outputs.shape)
        shape, ticks = (*outputs.shape, len(self.groups)), (*named, self.groups)
        return Layout(("first", "total"), (shape, shape), (ticks, ticks))

    @np.errstate(all="ignore")
    def __call__(self, reading: Reading) -> Reading:
        means, design = reading.summary, self.design
        part, whole, total = self._places()
        if not means.units:
            # Made-up means, such as a fingerprint's, have no error to carry through.
            value = means.value[part] / means.value[whole]
            bare = Summary.of(value, stderr=0, dof=means.dof.min(), evaluations=0, units=0)
            return evolve(reading, summary=bare, layout=self.layout)
        # The errors of the means allow for the units that they may have missed.
        errors = means.stderr * np.where(means.unseen > 0, _ERROR_FOR_UNSEEN, 1)
        ratios = _Ratios(means.value, part, whole)
        value = ratios.unbiased(errors, reading.correlation)
        stderr, correlation = ratios.spread(errors, reading.correlation)
        plain_std, plain_correlation = ratios.spread(means.plain_std, reading.plain_correlation)
        bias = (means.bias[part] + np.abs(value) * means.bias[whole]) / means.value[whole]

        unread, sole = (np.tile(each.ravel(), 2) for each in (design.unread, design.sole))
        still = means.high[whole] == 0
        idle = ~still & (means.high[total] == 0)
        # Every unit gave the group all of its variance.
        alone = ~still & (plain_std < 1e-6) & (np.abs(value - 1) < 1e-3)
        alone &= np.abs(means.high[total] / means.high[whole] - 1) < _ROUNDING
        known = still | idle | alone | unread | sole
        proved = unread | (sole & ~still)
        # A unit that was not met is taken to be as large as those that make up the variance.
        unmet = _ERROR_FOR_UNSEEN * (1 + np.square(means.plain_std / means.value)[whole])
        unmet /= means.units
        value = np.where(known, 1.0 * (alone | sole) * ~still, value)
        stderr = np.where(known, np.where(still, 1, unmet) * ~proved, stderr)
        # A run that met none of the rare large products errs most, and has the least spread too.
        shifts = np.broadcast_to(reading.beyond, len(errors))
        beyond = ratios.moved_by(shifts)
        # Products that showed no spread were not looked beyond, so they may be what was missed.
        beyond = np.where(known, shifts[whole] / (means.value + shifts)[whole], beyond)
        beyond = np.where(still | proved, 0, beyond)
        widening = 1 + _ERROR_FOR_BEYOND * np.nan_to_num(beyond / stderr, posinf=0)
        stderr, plain_std = stderr * widening, plain_std * widening
        believed = _TAIL_BELIEVED_IF_MEASURED if shifts.any() else _TAIL_BELIEVED
        for each in (correlation, plain_correlation):
            each[known] = each[:, known] = 0
            np.fill_diagonal(each, 1)

        own, shared = (np.where(known, np.inf, means.carriers[each]) for each in (part, whole))
        summary = Summary.of(
            value,
            stderr=stderr,
            # Products have heavy tails: k carriers tell a variance as well as 2k normal units do.
            dof=1 / (1 / means.dof[part] + 0.5 / np.minimum(own, shared).clip(_FEWEST_CARRIERS)),
            plain_std=np.where(known, np.nan, plain_std * np.sqrt(len(design.evaluations))),
            bias=np.where(known, 0, bias),
            # Those degrees of freedom allow for all but the very fewest.
            carriers=np.minimum(_FEWEST_CARRIERS * own, shared),
            tail=np.maximum(means.tail[part], means.tail[whole]) * believed * ~known,
            rate=np.where(still, _RATE_WITHOUT_VARIANCE, np.where(known, 1, means.rate[whole])),
            evaluations=means.evaluations,
            units=means.units,
        )
        is_far_off = any(note.code == UNSEEN_TAIL for note in reading.notes)
        return evolve(
            reading,
            summary=summary,
            layout=self.layout,
            correlation=correlation,
            plain_correlation=plain_correlation,
            notes=(
                *(note for note in reading.notes if note.code != UNSEEN_TAIL),
                *_doubt_of_tail(summary, beyond, known & is_far_off),
                *self._notes(still, idle & ~proved, means.units),
            ),
            beyond=beyond,
        )

    def _places(self) -> tuple[Array, Array, Array]:
        """For each index, the columns of its own part, of the variance, and of the total part."""
        columns = np.arange((2 * len(self.groups) + 1) * self.outputs.size)
        whole, *parts = columns.reshape(-1, self.outputs.size)
        first, total = (each.T.ravel() for each in np.split(np.array(parts), 2))
        return np.r_[first, total], np.tile(whole.repeat(len(self.groups)), 2), np.tile(total, 2)

    def _notes(self, still: Array, idle: Array, units: int) -> Iterator[Note]:
        shape, labels = (2, self.outputs.size, len(self.groups)), self.outputs.labels()
        if places := np.flatnonzero(still.reshape(shape)[0, :, 0]).tolist():
            named = _listed([labels[each] or "The output" for each in places])
            yield Note(
                "no-variance",
                f"{named} did not vary within any of {units:,} pairs of draws, so there is no "
                "variance to share out, and the indices are given as 0. For a rare event, raise n "
                "or take the indices of its margin.",
            )
        if wild := [name for name, need in self.needs.items() if units < need]:
            evaluations = max(self.needs.values()) * len(self.design.evaluations)
            yield Note(
                UNSEEN_TAIL,
                f"The variance of {_listed(wild)} lies in rare values, of which {units:,} pairs of "
                "draws meet too few. If the output follows those values, the intervals are too "
                f"narrow. Raise n above {evaluations:,}, or take the indices of a tamer output.",
            )
        if pairs := np.argwhere(idle.reshape(shape)[0]).tolist():
            named = _listed(
                [self.groups[g] + f" on {labels[k]}" * bool(labels[k]) for k, g in pairs]
            )
            yield Note(
                "no-effect",
                f"None of {units:,} draws showed an effect of {named}. The interval allows for "
                "rare effects of the size of the output's other changes.",
                doubt=False,
            )


@frozen(eq=False)
class _Ratios:
    """Each of the means at the places `part`, over that at its place in `whole`."""

    means: Array
    part: Array
    whole: Array

    def unbiased(self, errors: Array, correlation: Array) -> Array:
        """Beale's ratio, which has no bias of order 1/n to pile up when short runs are merged."""
        top, own, shared = self._relative(self.means), self._relative(errors), errors[self.whole]
        shared = np.nan_to_num(shared / self.means[self.whole], posinf=0)
        covariance = np.nan_to_num(own * shared * correlation[self.part, self.whole], posinf=0)
        ratios: Array = (top + covariance) / (1 + shared * shared)
        return ratios

    def spread(self, spreads: Array, correlation: Array) -> tuple[Array, Array]:
        """The ratios' spread and correlation from those of the means, by the delta method."""
        slopes = -self._relative(self.means) / self.means[self.whole]
        terms = (self.part, self._relative(spreads)), (self.whole, slopes * spreads[self.whole])
        covariance = np.sum(
            [np.outer(x, y) * correlation[np.ix_(i, j)] for i, x in terms for j, y in terms], axis=0
        )
        spread = np.sqrt(np.maximum(np.diag(covariance), 0))
        finite = np.nan_to_num(covariance, posinf=0, neginf=0)
        return np.where(np.isnan(spread), np.inf, spread), correlation_of(finite)

    def moved_by(self, shifts: Array) -> Array:
        """How far the ratios move if the means all shift the same way."""
        ratios = self._relative(self.means)
        moved = self._relative(shifts) - ratios * shifts[self.whole] / self.means[self.whole]
        distances: Array = np.abs(np.nan_to_num(moved))
        return distances

    def _relative(self, columns: Array) -> Array:
        relative: Array = columns[self.part] / self.means[self.whole]
        return relative


def _doubt_of_tail(summary: Summary, beyond: Array, unsure: Array) -> Iterator[Note]:
    """Where the draws showed no error at all, which is `unsure`, any move is too much."""
    matters = beyond > _TOLERATED_BEYOND * summary.stderr * ~unsure
    if (matters := matters & ~is_heavy(summary) & ~is_sparse(summary)).any():
        yield Note(
            UNSEEN_TAIL,
            "Values rarer and larger than any that was drawn move an index by about "
            f"{beyond[matters].max():.1g}, and the interval allows for them only roughly. Raise n, "
            "or take the indices of a tamer output, such as a logarithm.",
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
