"""The record of finished work, merged in an order that no worker or timing can change.

A run goes in rounds. Within a round, blocks merge pairwise like the digits of a binary counter,
so any aligned run of 2^k blocks can be merged wherever it was computed, to the same bits.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

from attrs import define, field, frozen

from mcdsl._estimate.history import SavedAccount
from mcdsl._kernel.accumulators.base import Gauge
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel


@frozen
class Span:
    """The units from `start` up to `stop`, cut into blocks at the multiples of `block`."""

    start: int
    stop: int
    block: int

    def __len__(self) -> int:
        return (
            0
            if self.stop <= self.start
            else (self.stop - 1) // self.block - self.start // self.block + 1
        )

    def part(self, first: int, count: int) -> "Span":
        """`count` of its blocks, from the one at place `first` on."""
        edge = (self.start // self.block + first) * self.block
        return Span(max(self.start, edge), min(self.stop, edge + count * self.block), self.block)

    def __iter__(self) -> Iterator["Span"]:
        return (self.part(place, 1) for place in range(len(self)))


@define
class Account:
    """The finished work on one term of an estimator.

    Attributes:
        settled: the moments of all earlier rounds.
        partial: this round's merged runs of blocks, each with its length, longest first.
    """

    settled: Tally | None = None
    partial: list[tuple[int, Tally]] = field(factory=list)

    @property
    def settled_units(self) -> int:
        return 0 if self.settled is None else self.settled.units

    @property
    def units(self) -> int:
        return self.settled_units + sum(tally.units for _, tally in self.partial)

    @property
    def blocks(self) -> int:
        """How many blocks of this round are done."""
        return sum(length for length, _ in self.partial)

    def add(self, length: int, tally: Tally) -> None:
        """Take in the next `length` blocks, a power of two that divides `blocks`."""
        partial = list(self.partial)
        while partial and partial[-1][0] == length:
            tally, length = partial.pop()[1].merge(tally), 2 * length
        # One assignment, so that Ctrl-C never finds the account half changed.
        self.partial = [*partial, (length, tally)]

    def saved(self) -> SavedAccount:
        return SavedAccount(
            None if self.settled is None else self.settled.encode(),
            tuple((length, each.encode()) for length, each in self.partial),
        )

    @classmethod
    def restored(cls, saved: SavedAccount, gauges: Sequence[Gauge] = ()) -> "Account":
        return cls(
            None if saved.settled is None else Tally.decode(saved.settled, gauges),
            [(length, Tally.decode(sums, gauges)) for length, sums in saved.partial],
        )

    def total(self) -> Tally | None:
        parts = [self.settled] if self.settled else []
        parts += [tally for _, tally in self.partial]
        return functools.reduce(Tally.merge, parts) if parts else None


@define
class Ledger:
    """An account for each term, and the units that each is to reach in the round under way."""

    accounts: list[Account] = field(factory=list)
    targets: tuple[int, ...] | None = None

    def totals(self) -> list[Tally]:
        """The moments so far, up to the first term that has none."""
        totals = []
        for account in self.accounts:
            if (total := account.total()) is None:
                break
            totals.append(total)
        return totals

    @classmethod
    def restored(
        cls,
        accounts: Sequence[SavedAccount],
        targets: tuple[int, ...] | None,
        kernel: Callable[[int], Kernel],
    ) -> "Ledger":
        restored = [Account.restored(each, kernel(k).gauges) for k, each in enumerate(accounts)]
        return cls(restored, targets)

    def open_round(self, targets: tuple[int, ...]) -> None:
        self.accounts += [Account() for _ in range(len(targets) - len(self.accounts))]
        self.targets = targets

    def close_round(self) -> None:
        self.accounts, self.targets = [Account(each.total()) for each in self.accounts], None
