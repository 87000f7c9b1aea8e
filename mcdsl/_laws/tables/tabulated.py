"""Laws of one number whose transform reads a table."""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from mcdsl._laws.base import normal_to_uniform
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._laws.tables.marginals import (
    Columns,
    by_marginal,
    distinct_marginals,
    for_each_coordinate,
)
from mcdsl._laws.tables.mass import MassTable, searched
from mcdsl._laws.tables.operation import QuantileOperation, digest
from mcdsl._laws.tables.quantile import QuantileTable
from mcdsl._laws.tables.whole_range import WholeTable, read_whole
from mcdsl._types import Array

_MOST_TABLES = 32


class TabledLaw(QuantileOperation, ScalarLaw):
    """A law of one number with a table for each distinct set of parameters, up to a limit."""

    _most_tables: ClassVar[int] = _MOST_TABLES

    @functools.cached_property
    def _columns(self) -> Columns | None:
        return distinct_marginals(self, self._most_tables)

    @functools.cached_property
    def _content(self) -> bytes | None:
        return digest(type(self).__name__, self.draw_shape, *self.parameters)

    def _computed(self, noise: Any, is_normal: bool) -> Any:
        return ScalarLaw.from_normal(self, noise) if is_normal else self.quantile(noise)

    @property
    def _own_inexactness(self) -> float:
        """That of one coordinate, for a law of one number or with too many laws for tables."""
        return 0.0

    @functools.cached_property
    def inexactness(self) -> float:
        laws = [self] if self._columns is None else [law for law, _ in self._columns]
        worst: float = max(law._own_inexactness for law in laws)
        return worst * math.sqrt(math.prod(self.draw_shape))


class TabledCounts(TabledLaw):
    """A law on whole numbers."""

    @property
    def discrete(self) -> bool:
        return True

    @property
    def _table(self) -> tuple[int, MassTable] | None:
        """The count that the table's place 0 stands for, and the table, if the law is narrow."""
        raise NotImplementedError

    def _expanded(self, noise: Any, is_normal: bool) -> Any:
        found = [law._table for law, _ in self._columns or ()]
        if self._columns is None or None in found:
            return None
        which, least = (
            for_each_coordinate(self._columns, values, self.draw_shape)
            for values in (range(len(found)), [low + table.first for low, table in found])
        )
        return searched([table for _, table in found], which, noise, is_normal) + least


class TabulatedLaw(TabledLaw):
    """A continuous law whose exact quantiles are slow."""

    _has_traceable_density: ClassVar[bool] = True

    @functools.cached_property
    def _table(self) -> QuantileTable:
        return QuantileTable.of(self)

    @functools.cached_property
    def _whole_table(self) -> WholeTable | None:
        return WholeTable.of(self)

    @property
    def _own_inexactness(self) -> float:
        return 0.0 if self._columns is None else self._table.error

    @np.errstate(all="ignore")
    def _computed(self, noise: Any, is_normal: bool) -> Any:
        if self._columns is None:
            return super()._computed(noise, is_normal)
        log_odds = _log_odds_of_normal if is_normal else _log_odds_of_uniform
        return by_marginal(
            self._columns, lambda law, x: law._table(x, log_odds, law), noise, self.draw_shape
        )

    def _expanded(self, noise: Any, is_normal: bool) -> Any:
        tables = [law._whole_table for law, _ in self._columns or ()]
        if self._columns is None or None in tables:
            return None
        tail = normal_to_uniform(-np.abs(noise)) if is_normal else noise
        log_odds = np.log(tail / (1 - tail))
        if is_normal:
            log_odds = np.where(noise < 0, log_odds, -log_odds)
        return read_whole(tables, self._columns, self.draw_shape, log_odds)


def _log_odds_of_uniform(uniform: Array, out: Array) -> Any:
    return np.log(np.divide(uniform, np.subtract(1, uniform, out), out), out)


def _log_odds_of_normal(normal: Array, out: Array) -> Any:
    return np.copysign(_log_odds_of_uniform(normal_to_uniform(-np.abs(normal)), out), normal, out)
