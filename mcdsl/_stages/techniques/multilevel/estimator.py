"""The estimator with a term for each level: how deep to go, and how many units each level gets."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError
from mcdsl._estimate.intervals import student_quantile
from mcdsl._estimate.reading import Reading
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.average import Average
from mcdsl._plan.goal import Goal
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.multilevel.blind_spots import BlindSpots
from mcdsl._stages.techniques.multilevel.coupling import Ladder
from mcdsl._stages.techniques.multilevel.extrapolation import FEWEST_CORRECTIONS
from mcdsl._stages.techniques.multilevel.total import Total, add_up
from mcdsl._types import Array

_OPENING_UNITS = np.array([2048] + [512] * FEWEST_CORRECTIONS)
_OPENING_SHARE = 0.25
_FEWEST_UNITS = 8
_NEW_LEVEL_UNITS = (64, 256)
_LONGEST_PATH = 2**16
_MOST_STALLED = 5
_GREATEST_GROWTH = 6.0
# The share of the half-width that the bias may take before another level is added.
_BIAS_SHARE = 0.35
_LEAST_ROOM = 0.25


class Levels:
    """Average 0 is the plan itself, and term l the correction from level l - 1 to level l."""

    error_is_rough = False

    def __init__(self, plan: Plan, ladder: Ladder, blind_spots: BlindSpots) -> None:
        self._plan, self._ladder = plan, ladder
        self._terms, self._blind_spots = [Average(plan)], blind_spots
        longest = max(node.size for node in ladder.processes)
        self._deepest = max(FEWEST_CORRECTIONS + 1, (_LONGEST_PATH // longest).bit_length() - 1)

    def _term(self, level: int) -> Average:
        while len(self._terms) <= level:
            self._terms.append(Average(self._ladder.correction(len(self._terms))))
        return self._terms[level]

    def kernel(self, term: int) -> Kernel:
        return self._term(term).kernel()

    def _costs(self, levels: int) -> Array:
        """What one unit of each level takes from `n`."""
        paths = [1] + [3 * 2**level for level in range(levels - 1)]
        return np.array([count * self._terms[0].evaluations_per_unit for count in paths])

    def _total(self, totals: Sequence[Tally]) -> Total:
        terms = [self._term(level) for level in range(len(totals))]
        spent = int(self._costs(len(totals)) @ [each.units for each in totals])
        with np.errstate(all="ignore"):
            missed = self._blind_spots.at(len(totals) - 1)
            return add_up(terms, totals, self._ladder.tracked, spent, missed)

    def _of_target(self, reading: Reading) -> Reading:
        return reading if self._plan.target is None else self._plan.target(reading)

    def read(self, totals: Sequence[Tally]) -> Reading:
        total = self._total(totals)
        tables = (*total.reading.tables, self._table(total, [each.units for each in totals]))
        return self._of_target(evolve(total.reading, tables=tables))

    def _table(self, total: Total, units: list[int]) -> str:
        steps = max(law._grid.steps for law in self._ladder.processes.values())
        summary, work = total.reading.summary, self._costs(len(units)) * units
        rows = [("level", "steps", "units", "mean", "stderr", "variance", "cost")]
        for level, count in enumerate(units):
            mean, stderr = total.means[level, 0], total.stderrs[level, 0]
            numbers = f"{mean:.6g}", f"{stderr:.2g}", f"{float(stderr) * float(stderr) * count:.3g}"
            share = f"{work[level] / work.sum():.0%}"
            rows.append((str(level), f"{steps << level:,}", f"{count:,}", *numbers, share))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        rest = summary.value[0] - total.means[:, 0].sum()
        lines.append(
            f"Finer levels, extrapolated: {rest:.2g}. Bias allowed for: {summary.bias[0]:.2g}."
        )
        name = total.reading.layout.labels()[0]
        return "\n".join([f"Levels of the output {name}:"] * bool(name) + lines)

    def targets(self, totals: Sequence[Tally], goal: Goal, growth: float) -> tuple[int, ...] | None:
        done = np.array([each.units for each in totals], dtype=np.int64)
        if len(done) <= FEWEST_CORRECTIONS:
            return self._opening(done, goal)
        total, costs = self._total(totals), self._costs(len(done))
        summary, spent = self._of_target(total.reading).summary, int(costs @ done)
        left = math.inf if goal.n is None else goal.n - spent
        deeper = self._one_level_deeper(done, left)
        if total.is_blind and deeper:
            return deeper
        if total.stalled >= _MOST_STALLED or growth == 1:
            return None
        errors = self._errors(total)
        quantile = np.minimum(student_quantile(summary.dof, (1 - goal.level) / 2), 10.0)

        # Aim at the tolerance, or failing that at the interval that the budget can buy.
        budget = goal.n or (math.inf if goal.has_tolerance else 4 * spent)
        bought = (
            quantile * (errors * np.sqrt(done * costs)[:, None]).sum(axis=0) / math.sqrt(budget)
        )
        aim = np.maximum(goal.tolerance(summary.value), bought / (1 - _BIAS_SHARE))
        aim = np.maximum(aim, 1e-6 * summary.stderr + 1e-13 * np.abs(summary.value) + 1e-300)
        # While the levels are noisy, so is the bias that they suggest.
        noise = np.maximum(quantile * summary.stderr - (1 - _BIAS_SHARE) * aim, 0)
        wants_level = (summary.bias > _BIAS_SHARE * aim + 0.7 * noise).any()
        if wants_level and deeper:
            return deeper

        taken = np.minimum(summary.bias / aim, _BIAS_SHARE if deeper else 1 - _LEAST_ROOM)
        excess = errors * quantile / (aim * (1 - taken))
        worst = float(np.square(excess).sum(axis=0).max())
        variances = np.square(excess).max(axis=1)
        variances *= done * worst / max(variances.sum(), 1e-300)
        ideal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
        if not goal.has_tolerance:
            # Half the budget is kept until the other half has shown how many levels are needed.
            stage = budget if spent > 0.4 * budget else budget / 2
            ideal = ideal if ideal.any() else done
            ideal = ideal * stage / (ideal @ costs)
        elif worst > 1:
            ideal *= 1.02 if worst < 2 else 0.9
        elif (summary.bias >= (1 - _LEAST_ROOM) * aim).any() and not deeper:
            return None
        else:
            ideal = 1.25 * done
        return self._within(ideal, done, left, goal.has_tolerance)

    def _one_level_deeper(self, done: Array, left: float) -> tuple[int, ...] | None:
        fewest, most = _NEW_LEVEL_UNITS
        affordable = left / (3 * self._costs(len(done) + 1)[-1])
        units = int(min(most, max(done[-1] // 3, fewest), affordable))
        return (*done.tolist(), units) if len(done) <= self._deepest and units >= fewest else None

    def _opening(self, done: Array, goal: Goal) -> tuple[int, ...]:
        costs, points = self._costs(FEWEST_CORRECTIONS + 1), self._plan.points
        least = np.array([points.round_up(_FEWEST_UNITS)] + [_FEWEST_UNITS] * FEWEST_CORRECTIONS)
        budget = math.inf if goal.n is None else goal.n
        if budget < least @ costs:
            raise ArgumentError(
                f"n leaves {max(budget, 0):,} evaluations after any pilots, and Multilevel() needs "
                f"at least {least @ costs:,} here, counting a path of twice the steps as two. "
                "Raise n, or give abs_tol."
            )
        share = min(1.0, _OPENING_SHARE * (budget - least @ costs) / (_OPENING_UNITS @ costs))
        units = least + (share * (_OPENING_UNITS - _FEWEST_UNITS)).astype(int)
        units[0] = points.round_down(int(units[0]))
        units[: len(done)] = np.maximum(units[: len(done)], done)
        return tuple(units.tolist())

    def _errors(self, total: Total) -> Array:
        """What each level adds to the standard error of the target."""
        if self._plan.target is None:
            return np.nan_to_num(total.errors, posinf=0)
        reading = total.reading
        parts = [
            evolve(reading, summary=evolve(reading.summary, stderr=stderr), correlation=correlation)
            for stderr, correlation in zip(total.errors, total.correlations, strict=True)
        ]
        return np.nan_to_num([self._of_target(part).summary.stderr for part in parts], posinf=0)

    def _within(
        self, ideal: Array, done: Array, left: float, must_grow: bool
    ) -> tuple[int, ...] | None:
        """Whole designs on the way to `ideal`, for at most `left` more evaluations."""
        points, costs = self._plan.points, self._costs(len(done))
        growth = np.clip(ideal / done, 1, _GREATEST_GROWTH)
        if points.replicated and must_grow:
            # The error of even points falls faster than that of random ones.
            growth[0] **= 0.5
        more = np.ceil(done * (growth - 1))
        more = np.floor(more * min(1.0, left / max(float(more @ costs), 1))).astype(np.int64)
        wanted = int(done[0] + more[0])
        generous = points.round_up(wanted)
        fits = (generous - done[0]) * costs[0] + more[1:] @ costs[1:] <= left
        more[0] = max((generous if fits else points.round_down(wanted)) - done[0], 0)
        negligible = not must_grow and more @ costs < 1e-3 * (done @ costs)
        return None if negligible or not more.any() else tuple((done + more).tolist())
