"""The record of finished work, merged in an order that no worker or timing can change.

A run goes in rounds. Within a round, blocks merge pairwise like the digits of a binary counter,
so any aligned run of 2^k blocks can be merged wherever it was computed, to the same bits.
"""

import functools
from collections.abc import Iterator, Sequence

from attrs import asdict, define, field, frozen

from mcdsl._estimate.history import SavedAccount
from mcdsl._kernel.accumulators.moments import Moments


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

    settled: Moments | None = None
    partial: list[tuple[int, Moments]] = field(factory=list)

    @property
    def settled_units(self) -> int:
        return 0 if self.settled is None else self.settled.units

    @property
    def units(self) -> int:
        return self.settled_units + sum(moments.units for _, moments in self.partial)

    @property
    def blocks(self) -> int:
        """How many blocks of this round are done."""
        return sum(length for length, _ in self.partial)

    def add(self, length: int, moments: Moments) -> None:
        """Take in the next `length` blocks, a power of two that divides `blocks`."""
        partial = list(self.partial)
        while partial and partial[-1][0] == length:
            moments, length = partial.pop()[1].merge(moments), 2 * length
        # One assignment, so that Ctrl-C never finds the account half changed.
        self.partial = [*partial, (length, moments)]

    def saved(self) -> SavedAccount:
        return SavedAccount(
            None if self.settled is None else asdict(self.settled, recurse=False),
            tuple((length, asdict(each, recurse=False)) for length, each in self.partial),
        )

    @classmethod
    def restored(cls, saved: SavedAccount) -> "Account":
        return cls(
            None if saved.settled is None else Moments(**saved.settled),
            [(length, Moments(**sums)) for length, sums in saved.partial],
        )

    def total(self) -> Moments | None:
        parts = [self.settled] if self.settled else []
        parts += [moments for _, moments in self.partial]
        return functools.reduce(Moments.merge, parts) if parts else None


@define
class Ledger:
    """An account for each term, and the units that each is to reach in the round under way."""

    accounts: list[Account] = field(factory=list)
    targets: tuple[int, ...] | None = None

    def totals(self) -> list[Moments]:
        """The moments so far, up to the first term that has none."""
        totals = []
        for account in self.accounts:
            if (total := account.total()) is None:
                break
            totals.append(total)
        return totals

    @classmethod
    def restored(
        cls, accounts: Sequence[SavedAccount], targets: tuple[int, ...] | None
    ) -> "Ledger":
        return cls([Account.restored(each) for each in accounts], targets)

    def open_round(self, targets: tuple[int, ...]) -> None:
        self.accounts += [Account() for _ in range(len(targets) - len(self.accounts))]
        self.targets = targets

    def close_round(self) -> None:
        self.accounts, self.targets = [Account(each.total()) for each in self.accounts], None
