"""The steps that sum a tile's columns, and afterwards a block's residuals.

A group's sums are of deviations from a centre, the mean of its first tile, so that an offset costs
no accuracy. Four lanes keep sums of their own on every processor, which fixes the bits.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

from mcdsl._graph.backends.native.code import Code, Memory, Module
from mcdsl._graph.backends.native.values import INT, REAL, Value, at_least, at_most, fma, where
from mcdsl._kernel.accumulators.moments import Columns

TABLE, PITCH, EDGES, GROUPS, GROUP, SUMS, RANGES, PLACES, FIT = range(9)
"""The settings: the address of the columns, and their length; the address of the units at which
the groups begin and the last one ends; their number; the first that is not yet done; the addresses
of each group's centres, sums and products, of the least and then the greatest value of each
`ranged` column, of the first and last unit of the run that holds each of those, and of the
coefficients followed by each output's two powers."""

_LANES = 4
_Join = Callable[[Value, Value], Value]
_Update = Callable[[Sequence[Value], Sequence[Value]], Sequence[Value]]


def related(columns: Columns) -> list[tuple[int, int]]:
    """The pairs of columns whose products are kept."""
    apart = columns.plain.start
    return [(i, j) for i in range(columns.total) for j in range(apart * (i >= apart), i + 1)]


def ranged(columns: Columns) -> list[int]:
    """The outputs, and then their plain twins if they have any."""
    return sorted({*range(columns.outputs), *range(columns.total)[columns.plain]})


def sums_text(columns: Columns) -> str:
    return _text(columns.outputs, columns.fitted.stop, columns.plain.start, columns.total)


@functools.cache
def _text(outputs: int, fitted: int, plain: int, total: int) -> str:
    columns = Columns(outputs, slice(outputs, fitted), slice(plain, plain + outputs), total)
    module = Module()
    _sums(module.function("sums", 3), columns)
    _powers(module.function("powers", 1), columns)
    return module.text()


class _Table:
    def __init__(self, code: Code, columns: Columns) -> None:
        self.code, self.settings = code, Memory.at(code.arguments[0], INT)
        table, pitch = self.memory(TABLE), self.settings.load(PITCH)
        self.rows = [table.shifted(pitch * k) for k in range(columns.total)]
        self.edges = Memory.at(self.settings.load(EDGES), INT)
        self._width = 2 * columns.total + len(related(columns))

    def memory(self, setting: int) -> Memory:
        return Memory.at(self.settings.load(setting), REAL)

    def record(self, group: Value) -> Memory:
        return self.memory(SUMS).shifted(group * self._width)

    def fold(
        self, start: Value, stop: Value, joins: Sequence[tuple[float, _Join]], update: _Update
    ) -> list[Value]:
        """Totals over these units. `update` takes the totals so far, and the units' columns."""
        code, middle = self.code, start + ((stop - start) & -_LANES)
        totals = [code.number(neutral, REAL, _LANES) for neutral, _ in joins]
        for first, last, lanes in ((start, middle, _LANES), (middle, stop, 0)):
            variables = [code.variable(total) for total in totals]
            with code.loop(first, last, lanes or 1) as unit:
                values = [row.load(unit, lanes) for row in self.rows]
                updated = update([each.get() for each in variables], values)
                for variable, total in zip(variables, updated, strict=True):
                    variable.set(total)
            totals = [each.get() for each in variables]
            if lanes:
                totals = [
                    functools.reduce(join, map(total.lane, range(lanes)))
                    for total, (_, join) in zip(totals, joins, strict=True)
                ]
        return totals


_SUM, _LEAST, _GREATEST = (0.0, operator.add), (math.inf, at_most), (-math.inf, at_least)


def _sums(code: Code, columns: Columns) -> None:
    table, (_, first, count) = _Table(code, columns), code.arguments
    group, groups = code.variable(table.settings.load(GROUP)), table.settings.load(GROUPS)
    with code.repeat(
        lambda: (group.get() < groups) & (table.edges.load(group.get()) < first + count)
    ):
        opening, ending = (table.edges.load(group.get() + k) for k in range(2))
        start, stop = at_least(opening, first), at_most(ending, first + count)
        with code.when(start < stop):
            record = table.record(group.get())
            with code.when(start.equals(opening)):
                _centre(table, record, start, stop)
            _add(table, columns, record, start, stop)
        table.settings.store(GROUP, where(ending > stop, group.get(), group.get() + 1))
        group.set(group.get() + 1)


def _centre(table: _Table, record: Memory, start: Value, stop: Value) -> None:
    """Exact for a constant column."""
    firsts = [row.load(start) for row in table.rows]

    def update(totals: Sequence[Value], values: Sequence[Value]) -> list[Value]:
        return [t + (v - first) for t, v, first in zip(totals, values, firsts, strict=True)]

    for k, total in enumerate(table.fold(start, stop, [_SUM] * len(firsts), update)):
        record.store(k, firsts[k] + total / (stop - start).to(REAL))


def _add(table: _Table, columns: Columns, record: Memory, start: Value, stop: Value) -> None:
    centres, pairs = [record.load(k) for k in range(columns.total)], related(columns)
    watched = ranged(columns)

    def update(totals: Sequence[Value], values: Sequence[Value]) -> list[Value]:
        gaps, before = list(map(operator.sub, values, centres)), iter(totals)
        return [
            *(next(before) + gap for gap in gaps),
            *(fma(gaps[i], gaps[j], next(before)) for i, j in pairs),
            *(f(values[k], next(before)) for f in (at_most, at_least) for k in watched),
        ]

    summed, ranges = columns.total + len(pairs), table.memory(RANGES)
    joins = [_SUM] * summed + [_LEAST] * len(watched) + [_GREATEST] * len(watched)
    totals = table.fold(start, stop, joins, update)
    for k, total in enumerate(totals[:summed], columns.total):
        record.store(k, record.load(k) + total)
    places = Memory.at(table.settings.load(PLACES), INT)
    for k, end in enumerate(totals[summed:]):
        with table.code.when(end < ranges.load(k) if k < len(watched) else end > ranges.load(k)):
            ranges.store(k, end)
            places.store(2 * k, start)
            places.store(2 * k + 1, stop)


def _powers(code: Code, columns: Columns) -> None:
    """For records whose centres have been moved to the groups' means."""
    table, controls = _Table(code, columns), columns.fitted.stop - columns.outputs
    fit, count = table.memory(FIT), columns.outputs * controls
    slopes = [-fit.load(k) for k in range(count)]
    with code.loop(0, table.settings.load(GROUPS)) as group:
        record = table.record(group)
        means = [record.load(k) for k in range(columns.fitted.stop)]

        def update(totals: Sequence[Value], values: Sequence[Value]) -> list[Value]:
            gaps, after = list(map(operator.sub, values, means)), []
            for output, residual in enumerate(gaps[: columns.outputs]):
                for slope, gap in zip(
                    slopes[output * controls :], gaps[columns.fitted], strict=False
                ):
                    residual = fma(slope, gap, residual)
                square = residual * residual
                after += [totals[2 * output] + square, fma(square, square, totals[2 * output + 1])]
            return after

        start, stop = (table.edges.load(group + k) for k in range(2))
        for k, total in enumerate(table.fold(start, stop, [_SUM] * 2 * columns.outputs, update)):
            fit.store(count + k, fit.load(count + k) + total)
