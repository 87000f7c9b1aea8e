"""The outputs' means after their controls: which controls to use, and what they leave."""

import numpy as np
from attrs import frozen

from mcdsl._errors import Note
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.readout.regression import EPSILON, Fit, fit_controls
from mcdsl._estimate.readout.subject import Control, Subject
from mcdsl._kernel.points import Pooled
from mcdsl._types import Array

_FALSE_ALARM = 1e-8
_FEWEST_TO_CONTRADICT = 100


@frozen(eq=False)
class AppliedControls:
    """`fit` is in the kernel's scaled columns, and the rest in the user's scale.

    Attributes:
        fitted: the fitted coefficients, with a row for each output and a column for each control.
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


def apply_controls(subject: Subject, scales: Array, pooled: Pooled, units: int) -> AppliedControls:
    outputs = subject.columns.outputs
    edges = np.cumsum([0, *(control.node.size for control in subject.stored)])
    columns = {
        control: slice(*edges[place : place + 2]) for place, control in enumerate(subject.stored)
    }
    means, errors = np.zeros((2, edges[-1]))
    offsets, usable, notes = np.zeros((outputs, edges[-1])), np.zeros(edges[-1], bool), []
    places = outputs + np.arange(edges[-1])
    scale = scales[places]
    seen = pooled.mean[places] / scale
    noise, spread = (
        np.sqrt(np.diag(each)[places]) / scale for each in (pooled.covariance, pooled.spread)
    )
    for control, own in columns.items():
        means[own], errors[own] = np.ravel(control.mean.value), np.ravel(control.mean.error)
        offsets[:, own] = 0 if control.offset is None else control.offset
        if control.inspect is not None:
            control.inspect(seen[own])
        # A mirror can cancel a control down to rounding, which must not be fitted.
        size = (
            np.abs(seen[own])
            + spread[own]
            + (0 if subject.weighted else _typical_size(control.probes))
        )
        varies = noise[own] > 16 * EPSILON * size
        allowed = (student_quantile(pooled.dof, _FALSE_ALARM) + 1) * noise[own] + errors[own]
        contradicted = varies & (np.abs(seen[own] - means[own]) > allowed)
        # Observed rows may be a skewed sample on purpose, with the control there to correct it.
        contradicted &= units >= _FEWEST_TO_CONTRADICT and bool(subject.laws)
        # A mean that is surely right is contradicted by draws that missed what makes it up.
        given = control.mean_is_given
        dropped = control.fitting != "fixed" and (subject.weighted or not given)
        usable[own] = varies & ~(contradicted & dropped) & (control.fitting != "fixed")
        if contradicted.any() and (given or not dropped):
            place = own.start + contradicted.argmax()
            notes.append(_contradiction(control, seen[place], means[place], noise[place], dropped))
    fit = fit_controls(
        pooled, outputs, places[usable], (pooled.mean[places] - means * scale)[usable]
    )
    fitted = np.zeros_like(offsets)
    fitted[:, usable] = fit.coefficients * scale[usable] / scales[:outputs, None]
    return AppliedControls(fit, fitted, fitted + offsets, means, errors, columns, tuple(notes))


def _typical_size(probes: Array) -> Array:
    size: Array = np.nan_to_num(np.abs(probes.reshape(len(probes), -1) * 1.0), posinf=0).mean(
        axis=0
    )
    return size


def _contradiction(control: Control, seen: float, mean: float, noise: float, dropped: bool) -> Note:
    advice = (
        "It was left out. Check it, or the proposal."
        if dropped
        else "Check it: a wrong mean biases the estimate."
    )
    return Note(
        "mean-contradicted",
        f"{control.label}: the draws average {seen:.6g}, which is {abs(seen - mean) / noise:.0f} "
        f"standard errors from the stated mean {mean:.6g}. {advice}",
        doubt=not dropped,
    )
