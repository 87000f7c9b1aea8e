"""Pooling the summaries of independent runs.

Weights go by evaluations. Weights from estimated variances would favour the runs that missed the
large values, and so bias the pool. Quantiles and shortfalls are read afresh from the runs' draws.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve

from mcdsl._errors import Note
from mcdsl._estimate.distribution import Distribution, Kind, folded, joined
from mcdsl._estimate.history import History, Part
from mcdsl._estimate.levels import with_levels
from mcdsl._estimate.summary import Summary
from mcdsl._types import Array

# With no hit in n units the interval reaches 3.7/n at 95%, which is about two of these errors.
_ERRORS_FOR_UNSEEN = 2.0
_UNITS_FOR_EACH_PART = 100
_FEWEST_BEYOND, _MOST_UNSEEN = 15, 2.0


def pool(summaries: Sequence[Summary]) -> Summary:
    if len(summaries) == 1:
        return summaries[0]
    with np.errstate(all="ignore"):
        runs = _Pool(summaries)
        if not (kept := _distributions(summaries)):
            return runs.summary()
        # As `_with_folded_draws` leaves them, so that a pool is the same before and after that.
        distribution = joined([folded(kept[:-1]), kept[-1]]) if len(kept) > 1 else kept[0]
        if runs.weighted and distribution.samples:
            distribution = evolve(distribution, unseen=runs.unseen_weight(distribution))
        return with_levels(runs.with_roots(distribution.kinds == Kind.STD), distribution)


def _distributions(summaries: Iterable[Summary]) -> list[Distribution]:
    return [each.distribution for each in summaries if each.distribution is not None]


def _with_folded_draws(parts: Sequence[Part]) -> tuple[Part, ...]:
    """The first part takes the draws of all but the last, which a resumed run may replace."""
    kept = _distributions(part.summary for part in parts[:-1])
    if len(kept) < 2:
        return tuple(parts)
    held = [folded(kept), *[None] * (len(parts) - 2), parts[-1].summary.distribution]
    return tuple(
        evolve(part, summary=evolve(part.summary, distribution=each))
        for part, each in zip(parts, held, strict=True)
    )


def pooled_history(histories: Sequence[History]) -> History:
    """The history of the pool of independent runs, with the target of the first."""
    known = [each.correlation for each in histories if each.correlation is not None]
    correlation = None
    if len(known) == len(histories):
        summaries = [pool([part.summary for part in each.parts]) for each in histories]
        with np.errstate(all="ignore"):
            correlation = _Pool(summaries).correlation(known)
    return evolve(
        histories[0],
        parts=_with_folded_draws([part for each in histories for part in each.parts]),
        curved=any(each.curved for each in histories),
        notes=tuple(dict.fromkeys(note for each in histories for note in each.notes)),
        correlation=correlation,
        state=None,
    )


def pooled_notes(history: History) -> list[Note]:
    """The parts' own notes, one of each code, and any doubt about pooling them."""
    parts = history.parts
    if len(parts) == 1:
        return [*parts[0].notes, *history.notes]
    # Each part counts failed calls of its own.
    by_kind = {
        note if note.code == "failed-calls" else note.code: note
        for part in parts
        for note in part.notes
    }
    notes = list(by_kind.values())
    notes += history.notes
    units = sum(part.summary.units for part in parts)
    if history.curved and _UNITS_FOR_EACH_PART * len(parts) ** 2 > units:
        message = (
            f"Delta and fitted controls leave a small bias in each of these {len(parts):,} runs, "
            "and pooling does not shrink it. Pool fewer, longer runs, or use resume=."
        )
        notes.append(Note("small-parts", message))
    return notes


def _norm(terms: Array) -> Array:
    """The root of each column's sum of squares, without overflow."""
    norm: Array = np.hypot.reduce(terms, axis=0)
    return norm


class _Pool:
    """Its arrays have a row for each run and a column for each output."""

    def __init__(self, summaries: Sequence[Summary]) -> None:
        self.summaries = summaries
        self.units = np.array([[float(each.units)] for each in summaries])
        evaluations = np.array([[float(each.evaluations)] for each in summaries])
        self.weighted = any(each.weighted for each in summaries)
        constant = self["low"] == self["high"]
        as_plain = np.isclose(self["stderr"] * np.sqrt(self.units), self["plain_std"], 1e-9, 0)
        plain = (self["dof"] == self.units - 1) & (constant | (as_plain & (self["bias"] == 0)))
        # Where every run is a plain mean, the pool is exactly what one pass would have given.
        self.indicator = (self["trials"] > 0).all(axis=0)
        self.plain = (plain & (evaluations == self.units)).all(axis=0) & (not self.weighted)
        self.plain |= self.indicator
        sizes = np.where(self.plain, self.units, evaluations)
        self.weights = sizes / sizes.sum(axis=0)

    def __getitem__(self, name: str) -> Array:
        return np.array([getattr(each, name) for each in self.summaries])

    def mean(self, name: str) -> Array:
        """Exact where all runs agree."""
        values = self[name]
        mean: Array = values[0] + (self.weights * (values - values[0])).sum(axis=0)
        return mean

    def summary(self) -> Summary:
        value, units = self.mean("value"), self.units.sum()
        unseen = np.maximum(self["unseen_below"], self["unseen_above"])
        blind = (unseen > 0).all(axis=0) & np.isclose(self["value"], value, 1e-12, 0).all(axis=0)
        below, above = (
            blind * units * (self.weights * self[name] / self.units).max(axis=0)
            for name in ("unseen_below", "unseen_above")
        )
        errors = self.weights * self["stderr"] * np.where(unseen > 0, _ERRORS_FOR_UNSEEN, 1)
        own_std = self["plain_std"]
        spread = self._spread(own_std, self["value"] - value, self.units)
        stderr = np.where(self.plain, spread / np.sqrt(units), _norm(errors))
        stderr = np.where(blind, np.maximum(below, above) / units, stderr)
        # A run that saw no spread says nothing about what carries the variance.
        shares = np.nan_to_num(np.square(errors / _norm(errors)), nan=1 / len(errors))
        seen = np.where(unseen > 0, 0, errors)
        carried = np.nan_to_num(np.square(seen / _norm(seen)))
        carriers = 1 / (carried**2 / self["carriers"]).sum(axis=0)
        return Summary.of(
            value,
            stderr=stderr,
            dof=np.where(self.plain, units - 1, self._dof(shares)),
            plain_std=np.where(self.plain, spread, _norm(np.sqrt(self.weights) * own_std)),
            bias=self.mean("bias"),
            trials=self["trials"].sum(axis=0) * self.indicator,
            unseen_below=below,
            unseen_above=above,
            low=self["low"].min(axis=0),
            high=self["high"].max(axis=0),
            carriers=carriers,
            rate=self["rate"].min(axis=0),
            tail=(carried * self["tail"]).sum(axis=0),
            evaluations=sum(each.evaluations for each in self.summaries),
            units=sum(each.units for each in self.summaries),
            weighted=self.weighted,
            **self._bounded(),
        )

    def with_roots(self, roots: Array) -> Summary:
        """The summary, where the outputs `roots` are roots of what is unbiased."""
        summary, values = self.summary(), self["value"]
        value = _norm(np.sqrt(self.weights) * values)
        roots = roots & (value > 0)
        # A run that saw no spread has an error of its variance too: that of the others.
        slopes = self.weights * np.where(values > 0, values / value, 0)
        scale = 1 / np.sqrt((self.weights * (values > 0)).sum(axis=0))
        stderr = _norm(slopes * self["stderr"]) * scale
        plain_std = _norm(slopes * self["plain_std"] / np.sqrt(self.weights)) * scale
        return evolve(
            summary,
            value=np.where(roots, value, summary.value),
            stderr=np.where(roots, stderr, summary.stderr),
            plain_std=np.where(roots, plain_std, summary.plain_std),
        )

    def unseen_weight(self, distribution: Distribution) -> Array:
        """What runs that hardly reached a level may have missed of the weight beyond it.

        Beside a proposal's many light draws, nothing in the sections shows that a heavy one is due.
        """
        weighted = np.array([[each.weighted] for each in self.summaries])
        is_astray = (self["carriers"] <= 1) & (self.units >= _UNITS_FOR_EACH_PART)
        is_blind = np.where(weighted, is_astray, self["carriers"] < _FEWEST_BEYOND)
        rarer = np.minimum(distribution.levels, 1 - distribution.levels)
        due = (self.weights * is_blind).sum(axis=0) * distribution.sizes.sum() * rarer
        unseen: Array = np.minimum(np.fmin(due, np.sqrt(due)), _MOST_UNSEEN)
        return unseen

    def correlation(self, correlations: Sequence[Array]) -> Array:
        """Covariances add up as variances do, so each run counts by its share of each error."""
        unseen = np.maximum(self["unseen_below"], self["unseen_above"])
        errors = self.weights * self["stderr"] * np.where(unseen > 0, _ERRORS_FOR_UNSEEN, 1)
        within = np.nan_to_num(np.sqrt(self.units - 1) * self["plain_std"])
        within = np.where(self.plain, within, errors)
        between = self.plain * np.sqrt(self.units) * (self["value"] - self.mean("value"))
        total = _norm(np.vstack([within, between]))
        within, between = (np.nan_to_num(each / total) for each in (within, between))
        pooled: Array = between.T @ between
        for shares, each in zip(within, correlations, strict=True):
            pooled += np.outer(shares, shares) * each
        np.fill_diagonal(pooled, 1)
        return pooled.clip(-1, 1)

    @staticmethod
    def _spread(within: Array, gaps: Array, counts: Array) -> Array:
        """The standard deviation of all the runs' units together."""
        terms = np.vstack([np.nan_to_num(np.sqrt(counts - 1) * within), np.sqrt(counts) * gaps])
        spread: Array = _norm(terms) / np.sqrt(counts.sum(axis=0) - 1)
        return spread

    def _dof(self, shares: Array) -> Array:
        """Welch and Satterthwaite's degrees of freedom."""
        dof: Array = 1 / np.where(shares > 0, shares**2 / self["dof"], 0).sum(axis=0)
        return dof

    def _bounded(self) -> dict[str, Array]:
        units, means = self["bounded_units"], self["bounded_mean"]
        usable = (units > 0).all(axis=0)
        # All independent units count alike here, which is what the bounds assume.
        mean = np.nan_to_num((units * means).sum(axis=0) / units.sum(axis=0))
        variance = np.square(self._spread(np.sqrt(self["bounded_variance"]), means - mean, units))
        known = ~np.isnan(self["bounded_variance"]).any(axis=0)
        return {
            "bounded_mean": mean * usable,
            "bounded_variance": np.where(usable, np.where(known, variance, np.nan), 0),
            "bounded_units": units.sum(axis=0) * usable,
        }
