"""The warnings that follow from a summary alone, so that pooled runs are judged afresh."""

from collections.abc import Iterator

import numpy as np

from mcdsl._errors import Note
from mcdsl._estimate.distribution import Kind
from mcdsl._estimate.intervals import interval
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._types import Array

_FEWEST_UNITS = 30
_FEWEST_DOF = 4
_FEWEST_CARRIERS = 15
_CARRIERS_THAT_RULE_OUT_HEAVY_TAILS = 120
_HEAVY_TAIL = 0.44
# Units of a normal law have a kurtosis of 3, and exponential ones of 9.
_ORDINARY_KURTOSIS = 12
_WORSE_THAN_PLAIN = 0.75
_MORE_ROWS = "Only more rows can tell."
_TAMER_OUTPUT = "Raise n, or take the indices of a tamer output, such as a logarithm or a margin."


def is_heavy(summary: Summary) -> Array:
    return (summary.tail > _HEAVY_TAIL) & (summary.carriers < _CARRIERS_THAT_RULE_OUT_HEAVY_TAILS)


def is_sparse(summary: Summary) -> Array:
    """Where so few units carry the variance that it is poorly known."""
    return summary.carriers < min(_FEWEST_CARRIERS, summary.units / _ORDINARY_KURTOSIS)


def _is_ranked(summary: Summary) -> Array:
    """Where an output is a quantile or a shortfall."""
    if summary.distribution is None:
        return np.zeros(len(summary.value), bool)
    return summary.distribution.kinds >= Kind.QUANTILE


def variance_ratio(summary: Summary) -> Array:
    with np.errstate(all="ignore"):
        ratio = np.square(summary.plain_std / summary.stderr) / summary.evaluations
    ratio = np.where((summary.plain_std == 0) & (summary.stderr == 0), 1.0, ratio)
    return np.where((summary.unseen > 0) | (ratio == 0), np.nan, ratio)


def doubts(
    summary: Summary, layout: Layout, level: float, observed: bool = False
) -> tuple[Note, ...]:
    """At most one note of each code, which names the outputs that it is about.

    Args:
        observed: whether the draws are the rows of Data, which no technique can aim.
    """
    notes = []
    only = _MORE_ROWS if observed else _TAMER_OUTPUT if layout.holds_indices else None
    for code, where, message, doubt in _findings(summary, level, only):
        if where.any():
            labels = [layout.labels()[place] for place in np.flatnonzero(where)[:4]]
            named = ", ".join(labels[:3]) + (", ..." if len(labels) > 3 else "")
            notes.append(Note(code, f"{named}: {message}" if named else message, doubt))
    return tuple(notes)


def _findings(
    summary: Summary, level: float, only: str | None
) -> Iterator[tuple[str, Array, str, bool]]:
    """`only` is the advice for a run that cannot take `Importance`."""

    def advised(plain: str, weighted: str = "") -> str:
        return only or (weighted if weighted and summary.weighted else plain)

    unseen = summary.unseen > 0
    if (no_hits := unseen & (summary.value == 0) & (summary.low == summary.high)).any():
        bound = interval(summary, level, "upper")[1][no_hits].max()
        exact = (summary.trials[no_hits] > 0).all()
        claim = "the probability is" if exact else "if hits are of the size expected, the mean is"
        advice = advised(
            "Add Importance(), or raise n.", "Give Importance a better proposal, or raise n."
        )
        yield (
            "no-hits",
            no_hits,
            f"No hits in {summary.units:,} draws; {claim} below {bound:.2g} at "
            f"{100 * level:.10g}%. {advice}",
            True,
        )
    advice = advised("Raise n, use fewer strata, or aim Importance at the rare case.")
    yield (
        "no-spread",
        unseen & ~no_hits,
        "The units showed no spread, but rarer draws may differ. The interval allows for ones "
        f"that were not seen. {advice}",
        True,
    )
    heavy = is_heavy(summary)
    fix = advised(
        "Sample the tail with Importance.", "Raise n, or use a proposal with heavier tails."
    )
    yield (
        "heavy-tails",
        heavy,
        f"The tails look too heavy for a finite variance, so the interval may be too narrow. {fix}",
        True,
    )
    sparse, ranked = is_sparse(summary) & ~heavy, _is_ranked(summary)
    advice = advised("Raise n, or add Importance().", "Raise n, or aim Importance better.")
    yield (
        "few-beyond",
        sparse & ranked,
        f"Too few of the {summary.units:,} draws lie beyond the level to say much about it. "
        f"{advice}",
        True,
    )
    if (sparse := sparse & ~ranked).any():
        count = f"About {summary.carriers[sparse].min():.0f} of {summary.units:,}"
        doubt = "carry the whole variance, so the error is poorly known."
        if summary.weighted:
            advice = "Use a wider or better aimed proposal, or raise n."
            yield "dominant-weights", sparse, f"{count} weighted values {doubt} {advice}", True
        else:
            yield "few-hits", sparse, f"{count} draws {doubt} {advice}", True
    few = (summary.units < _FEWEST_UNITS) | (summary.dof < _FEWEST_DOF)
    advice = "Use more rows" if only == _MORE_ROWS else "Raise n, or the number of replicates"
    yield (
        "few-units",
        few & ~(ranked & is_sparse(summary)) & (summary.stderr > 0) & (summary.trials == 0),
        f"The error rests on only {summary.dof.min():.0f} degrees of freedom. {advice}"
        f"{', or use ci(bounds=...)' * bool(summary.bounded_units.all())}.",
        True,
    )
    ratio = variance_ratio(summary)
    # Sections give a variance only roughly.
    worse = ratio < np.where(ranked, _WORSE_THAN_PLAIN**3, _WORSE_THAN_PLAIN)
    if (worse := worse & (summary.dof > _FEWEST_UNITS) & ~is_sparse(summary) & ~heavy).any():
        yield (
            "worse-than-plain",
            worse,
            f"The variance is {1 / max(ratio[worse].min(), 1e-300):.2g} times that of plain Monte "
            "Carlo at "
            "this n. Use compare() to find the technique that does not pay.",
            False,
        )
