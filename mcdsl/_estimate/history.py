"""What an estimate keeps so that it can be merged and continued. It is all plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.summary import Summary
from mcdsl._kernel.accumulators.base import Sums
from mcdsl._types import Array

if TYPE_CHECKING:
    from mcdsl._store.fingerprints.marks import Fingerprint


@frozen(eq=False)
class Part:
    """The result of the draws of one seed's lap.

    Attributes:
        lap: counts the fresh sets of streams that were taken from `seed` before this one.
        notes: those that stay true when the part is pooled with others.
    """

    seed: int
    lap: int
    summary: Summary
    notes: tuple[Note, ...] = ()
    backend: str = "numpy"


@frozen(eq=False)
class Look:
    """The outputs' errors after a round that ended with so many units."""

    units: int
    stderr: Array


@frozen(eq=False)
class SavedAccount:
    """One term's finished rounds, and its runs of blocks in the round under way."""

    settled: Sums | None
    partial: tuple[tuple[int, Sums], ...]


@frozen(eq=False, kw_only=True)
class State:
    """All that it takes to carry on with the last part where it stopped.

    Attributes:
        techniques: the marks of the techniques as written, and as chosen by the run.
        kernels: the marks of each term's kernel, which say what its moments mean.
        tuned: what the pilots found, as JSON text. `spent` is what they cost.
        goal: the fields of the goal that the run was after.
        reached: whether it ended because of that goal, rather than the clock or Ctrl-C.
        targets: the units that each term is to reach in the round under way, if one is.
        looks: the errors of the latest rounds, where the stopping policy needs them.
        earlier_correlation: that of the pool of all parts but the last.
    """

    stream_version: int
    techniques: tuple[Fingerprint, ...]
    kernels: tuple[Fingerprint, ...]
    budget: int
    spent: int
    tuned: str
    goal: Mapping[str, float | None]
    reached: bool
    accounts: tuple[SavedAccount, ...]
    targets: tuple[int, ...] | None
    looks: tuple[Look, ...] = ()
    earlier_correlation: Array | None = None


@frozen(eq=False, kw_only=True)
class History:
    """An estimate is the pool of its parts, which are independent.

    Attributes:
        observed: whether the draws are the rows of Data, which no seed changes.
        curved: whether each part has a bias of order 1/n, which pooling does not shrink.
        picked: which of the run's flat outputs these are, if not all.
        correlation: between the errors of the pool's outputs, if known. One matrix for each part
            would grow without limit.
        notes: doubts that the parts estimate the same thing.
    """

    target: Fingerprint
    parts: tuple[Part, ...]
    observed: bool = False
    curved: bool = False
    picked: tuple[int, ...] | None = None
    state: State | None = None
    correlation: Array | None = None
    notes: tuple[Note, ...] = ()

    @property
    def laps(self) -> set[tuple[int, int]]:
        return {(part.seed, part.lap) for part in self.parts}

    def pick(self, positions: Array) -> Self:
        before = self.picked or range(len(self.parts[0].summary.value))
        whole = self.correlation
        return evolve(
            self,
            parts=tuple(evolve(part, summary=part.summary.pick(positions)) for part in self.parts),
            picked=tuple(before[place] for place in positions),
            state=None,
            correlation=None if whole is None else whole[np.ix_(positions, positions)],
        )
