"""From moments to a summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.summary import FittedControl, Layout, Summary
from mcdsl._kernel.points import Pooled
from mcdsl._moments import Moments
from mcdsl._plan import evidence
from mcdsl._plan.lowering import Unit
from mcdsl._plan.plan import Plan
from mcdsl._plan.regression import EPSILON, Fit, fit_controls
from mcdsl._types import Array

_FALSE_ALARM = 1e-8
_FEWEST_TO_CONTRADICT = 100


@frozen(eq=False, kw_only=True)
class Reading:
    """What a plan's moments say.

    Attributes:
        correlation: between the outputs' errors. `plain_correlation` is plain Monte Carlo's.
        coefficients: for each of the plan's controls, of shape (outputs, size).
        tables: text to print under the estimate.
    """

    summary: Summary
    layout: Layout
    correlation: Array
    plain_correlation: Array
    coefficients: tuple[Array, ...] = ()
    controls: tuple[FittedControl, ...] = ()
    notes: tuple[Note, ...] = ()
    tables: tuple[str, ...] = ()


def read(plan: Plan, unit: Unit, scales: Array | None, moments: Moments) -> Reading:
    """The reading of the mean. Moments are in the kernel's scaled columns; the result is not."""
    if not np.isfinite(moments.comoment).all():
        raise FunctionError(f"{plan.label} gave values too large to square. Scale them down.")
    with np.errstate(all="ignore"):
        return _Readout(plan, unit, scales, moments).reading()


def correlation_of(covariance: Array) -> Array:
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    spread[spread == 0] = np.inf
    correlation: Array = np.clip(covariance / spread / spread[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


class _Readout:
    def __init__(self, plan: Plan, unit: Unit, scales: Array | None, moments: Moments) -> None:
        self.plan, self.unit, self.moments = plan, unit, moments
        self.layout = plan.layout
        self.outputs = unit.columns.outputs
        self.scales = np.ones(unit.columns.total) if scales is None else scales
        self.pooled: Pooled = plan.points.pool(moments)
        sizes = [control.node.size for control in unit.controls]
        self.edges = np.cumsum([0, *sizes])
        self.control_columns = self.outputs + np.arange(self.edges[-1])
        self.means, self.errors = (
            np.array(
                [
                    x
                    for c in unit.controls
                    for x in np.broadcast_to(getattr(c.mean, name), c.node.shape).flat
                ],
                float,
            )
            for name in ("value", "error")
        )
        self.notes: list[Note] = []

    def reading(self) -> Reading:
        plan, unit, scale = self.plan, self.unit, self.scales[: self.outputs]
        fit, fitted = self._fit()
        value = fit.value / scale
        coefficients = fitted.copy()
        for control, columns in self._control_slices():
            coefficients[:, columns] += 0 if control.offset is None else control.offset
        plain = unit.columns.plain
        low, high = self.moments.low / self.scales[plain], self.moments.high / self.scales[plain]
        plain_std, plain_correlation = self._plain_spread(value)
        stderr = np.sqrt(np.maximum(np.diag(fit.covariance), fit.resolution)) / scale
        size = np.abs(value) + np.abs(coefficients) @ np.abs(self.means)
        size += 0 if unit.sampling.weighted else plain_std * (plan.plain_std is None)
        unit_spread = stderr * np.sqrt(self.pooled.independent)
        flat = (unit_spread <= 16 * EPSILON * size) | (
            np.diag(fit.covariance) <= 64 * fit.resolution
        )
        constant = (
            (low == high)
            & flat
            & (not unit.sampling.weighted or low == 0)
            & ~coefficients.any(axis=1)
        )
        value = np.where(constant, low, value)
        stderr = np.where(constant, 0, np.maximum(stderr, 2 * EPSILON * size))
        stderr = np.hypot(stderr, np.abs(coefficients) @ self.errors)
        below, above = self._unseen(flat, constant, fitted, value)
        stderr = np.maximum(stderr, np.maximum(below, above) / self.moments.units)
        if fit.dof <= 0:
            stderr = np.where(constant & (below + above == 0) & self._is_fixed(), 0, np.inf)
        summary = Summary.of(
            value,
            stderr=stderr,
            dof=fit.dof,
            bias=(self.pooled.graininess / self.scales)[: self.outputs]
            * ~flat
            * ~fitted.any(axis=1),
            plain_std=np.where(constant, 0, plain_std)
            if plan.plain_std is None
            else plan.plain_std(value),
            trials=self._trials(low, high, coefficients),
            unseen_below=below,
            unseen_above=above,
            low=low,
            high=high,
            carriers=np.where(flat, np.inf, evidence.carriers(self.moments)),
            tail=np.where(flat, 0, evidence.tail_index(self.moments)),
            evaluations=self.moments.units * len(unit.sampling.images),
            units=self.moments.units,
            weighted=unit.sampling.weighted,
            **self._bounded(),
        )
        by_control = {
            id(control): coefficients[:, columns] for control, columns in self._control_slices()
        }
        in_order = tuple(by_control[id(control)] for control in plan.controls)
        return Reading(
            summary=summary,
            layout=self.layout,
            correlation=correlation_of(fit.covariance),
            plain_correlation=plain_correlation,
            coefficients=in_order,
            controls=tuple(
                FittedControl(
                    c.label, c.mean, _number_or_array(b.reshape(self.layout.shape + c.node.shape))
                )
                for c, b in zip(plan.controls, in_order, strict=True)
            ),
            notes=(*self.notes, *self._mirror_notes()),
        )

    def _control_slices(self) -> Iterator[tuple[Any, slice]]:
        for place, control in enumerate(self.unit.controls):
            yield control, slice(self.edges[place], self.edges[place + 1])

    def _fit(self) -> tuple[Fit, Array]:
        """The fit in scaled columns, and its coefficients in the user's scale."""
        pooled, columns = self.pooled, self.control_columns
        scale = self.scales[columns]
        gaps = pooled.mean[columns] - self.means * scale
        noise = np.sqrt(np.diag(pooled.covariance)[columns])
        size = np.abs(pooled.mean[columns]) + np.sqrt(np.diag(pooled.spread)[columns])
        usable = np.zeros(len(columns), bool)
        for control, own in self._control_slices():
            seen = pooled.mean[columns[own]] / scale[own]
            if control.inspect is not None:
                control.inspect(seen)
            # A mirror can cancel a control down to rounding, which must not be fitted.
            typical = (
                0 if self.unit.sampling.weighted else _typical_size(control.probes) * scale[own]
            )
            varies = noise[own] > 16 * EPSILON * (size[own] + typical)
            trusted = self._trusted(
                control, seen, gaps[own], noise[own], self.errors[own] * scale[own], varies
            )
            usable[own] = varies & trusted & (control.fitting != "fixed")
        fit = fit_controls(
            pooled, self.outputs, columns[usable], gaps[usable], self.plan.points.replicated
        )
        coefficients = np.zeros((self.outputs, len(columns)))
        coefficients[:, usable] = (
            fit.coefficients * scale[usable] / self.scales[: self.outputs, None]
        )
        return fit, coefficients

    def _trusted(
        self, control: Any, seen: Array, gaps: Array, noise: Array, error: Array, varies: Array
    ) -> Any:
        """False for columns whose draws have not reached the region that makes up their mean."""
        if self.moments.units < _FEWEST_TO_CONTRADICT or not self.plan.inputs.laws:
            return True
        allowed = (student_quantile(self.pooled.dof, _FALSE_ALARM) + 1) * noise + error
        contradicted = varies & (np.abs(gaps) > allowed)
        given = control.mean.method == "given"
        dropped = control.fitting != "fixed" and (self.unit.sampling.weighted or not given)
        if contradicted.any() and (given or not dropped):
            place = contradicted.argmax()
            message = (
                f"{control.label}: the draws average {seen[place]:.6g}, which is "
                f"{abs(gaps[place] / noise[place]):.0f} standard errors from the stated mean "
                f"{np.ravel(control.mean.value)[place]:.6g}. "
            )
            advice = (
                "It was left out. Check it, or the proposal."
                if dropped
                else "Check it: a wrong mean biases the estimate."
            )
            self.notes.append(Note("mean-contradicted", message + advice))
        return ~contradicted if dropped else True

    def _plain_spread(self, value: Array) -> tuple[Array, Array]:
        plain = self.unit.columns.plain
        scale, covariance = self.scales[plain], self.pooled.spread[plain, plain]
        if self.unit.sampling.weighted:
            mean = self.pooled.mean[plain]
            covariance = covariance + np.outer(mean, mean) - np.outer(value * scale, value * scale)
        return np.sqrt(np.maximum(np.diag(covariance), 0)) / scale, correlation_of(covariance)

    def _per_output(self, flags: list[bool]) -> Array:
        return np.repeat(flags, [node.size for node in self.plan.integrand.nodes])

    def _is_fixed(self) -> Array:
        return self._per_output([node.op.name == "full" for node in self.plan.integrand.nodes])

    def _unseen(
        self, flat: Array, constant: Array, fitted: Array, value: Array
    ) -> tuple[Array, Array]:
        """Where no spread was seen, how far off a unit that was not drawn could be."""
        below, above = np.zeros(self.outputs), np.zeros(self.outputs)
        if not (doubtful := flat & ~(self._is_fixed() & constant)).any():
            return below, above
        nodes = self.plan.integrand.nodes
        if self.plan.inputs.laws:
            below, above = evidence.unseen_reach(self.unit, fitted, self.means, value)
        laws = self.plan.inputs.laws.values()
        smooth = self._per_output([evidence.is_smooth(node) for node in nodes])
        smooth &= bool(laws) and not any(law.discrete for law in laws)
        boolean = self._per_output([node.dtype == bool for node in nodes])
        # Far draws can miss a small region too, so a constant must be one by its form.
        blind = constant & (below + above == 0) & (~smooth | (value == 0))
        guess = np.where(value == 0, 1.0, np.abs(value))
        below = np.where(blind & (value != 0), guess, below)
        above = np.where(blind & ~(boolean & (value == 1)), guess, above)
        doubtful &= ~(smooth & ~constant & (self.plan.points.groups > 1))
        return below * doubtful, above * doubtful

    def _trials(self, low: Array, high: Array, coefficients: Array) -> Array:
        """The number of draws, for outputs that are plain means of zeros and ones."""
        if self.unit.columns.plain.start or self.plan.points.groups > 1:
            return np.zeros(self.outputs)
        units, mean = self.moments.units, self.moments.mean[0, : self.outputs]
        squares = np.diag(self.moments.comoment[0])[: self.outputs]
        binary = (low == 0) & (high == 1) & np.isclose(squares, units * mean * (1 - mean), 1e-11, 0)
        binary |= self._per_output([node.dtype == bool for node in self.plan.integrand.nodes])
        trials: Array = units * (binary & ~self._is_fixed() & ~coefficients.any(axis=1))
        return trials

    def _bounded(self) -> dict[str, Any]:
        """The mean without its controls, whose units keep to the integrand's bounds."""
        if self.unit.sampling.weighted:
            return {}
        offset = any(control.offset is not None for control in self.unit.controls)
        columns = self.unit.columns.plain if offset else slice(0, self.outputs)
        pooled, scale = self.pooled, self.scales[columns]
        variance = np.diag(pooled.covariance)[columns] * pooled.independent / scale / scale
        return {
            "bounded_mean": pooled.mean[columns] / scale,
            "bounded_variance": variance if pooled.alike else np.nan,
            "bounded_units": pooled.independent,
        }

    def _mirror_notes(self) -> list[Note]:
        """A draw and its images must agree on average, or a mirror changes the law."""
        unit, pooled = self.unit, self.pooled
        offset = any(control.offset is not None for control in unit.controls)
        if len(unit.sampling.images) == 1 or unit.sampling.weighted or offset:
            return []
        plain, own = unit.columns.plain, slice(0, self.outputs)
        noise = np.sqrt(np.diag(pooled.spread)[plain] / self.moments.units)
        gap = np.abs(pooled.mean[plain] - pooled.mean[own]) - 1e-12 * np.abs(pooled.mean[own])
        sound = evidence.carriers(self.moments) > _FEWEST_TO_CONTRADICT
        if not (sound & (gap > 7 * noise)).any():
            return []
        message = (
            "Draws and their mirror images give different means, so the mirror changes the law "
            "and biases the estimate. Use Antithetic() for the law's own reflection."
        )
        return [Note("mirror-contradicted", message)]


def _typical_size(probes: Array) -> Array:
    size: Array = np.nan_to_num(np.abs(probes.reshape(len(probes), -1) * 1.0), posinf=0).mean(
        axis=0
    )
    return size


def _number_or_array(array: Array) -> Any:
    return array if array.ndim else float(array)


def with_pilots(reading: Reading, spent: int) -> Reading:
    summary = evolve(reading.summary, evaluations=reading.summary.evaluations + spent)
    return evolve(reading, summary=summary)
