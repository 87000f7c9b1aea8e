"""From the reading of the aims, and the sections, to the reading of the answers."""

import functools
from typing import cast

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note, PipelineError
from mcdsl._estimate.crossing import deviations
from mcdsl._estimate.distribution import Distribution, Kind, tails_of
from mcdsl._estimate.levels import with_levels
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.mean import correlation_of
from mcdsl._estimate.readout.no_spread import proved_range
from mcdsl._estimate.readout.subject import Subject
from mcdsl._estimate.readout.tails import replicate_floor
from mcdsl._estimate.readout.unseen import UNSEEN_TAIL, doubts_of
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._graph.node import Node
from mcdsl._kernel.accumulators.sections import Dealer, Sections
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._stages.targets.delta import propagated
from mcdsl._stages.targets.distribution.aims import Aims
from mcdsl._stages.targets.distribution.controls import SectionFit
from mcdsl._stages.targets.distribution.of_means import read_means
from mcdsl._stages.targets.distribution.questions import Answer
from mcdsl._types import Array


@frozen(eq=False, slots=False, kw_only=True)
class Asking:
    """What the read-out knows of the estimand, whose fields of the same names these are."""

    label: str
    layout: Layout
    answers: tuple[Answer, ...]
    aims: Aims
    outputs: tuple[Node, ...]
    unreached: Array | None
    is_transformed: bool

    @functools.cached_property
    def kinds(self) -> Array:
        return np.array([getattr(Kind, a.asked.name, Kind.MEAN) for a in self.answers], np.int64)

    @functools.cached_property
    def shares(self) -> Array:
        """For a shortfall, the probability of the tail that it averages; else 1."""
        levels, tails = np.array([answer.number for answer in self.answers]), tails_of(self.kinds)
        shares: Array = np.select([tails > 0, tails < 0], [1 - levels, levels], 1.0)
        return shares

    @functools.cached_property
    def summed(self) -> Array:
        """The aims whose sums in each section tie the errors of means to those of levels."""
        return np.union1d(self.aims.columns[self.kinds < Kind.QUANTILE], self.aims.offsets)


def read_answers(
    asking: Asking, reading: Reading, tally: Tally, subject: Subject, scales: Array
) -> Reading:
    summary, jacobian = read_means(asking.answers, asking.aims, reading)
    coefficients = [jacobian @ each for each in reading.coefficients]
    given = reading.summary
    plain_correlation = propagated(jacobian, given.plain_std, reading.plain_correlation)[1]
    if (sections := cast(Sections | None, tally.accumulators.get(Dealer.name))) is None:
        correlation = propagated(jacobian, given.stderr, reading.correlation)[1]
        if (asking.kinds == Kind.STD).any():
            summary = evolve(summary, distribution=_bare(asking))
    else:
        count = len(asking.summed)
        columns = [*asking.summed, *(len(given.value) + np.arange(sections.sums.shape[1] - count))]
        sums = sections.sums / scales[np.array(columns, int)]
        fit = SectionFit.of(sections.sizes, sums[:, count:], subject, reading)
        distribution = _controlled(_plain(asking, sections, subject), fit)
        summary = _of_levels(asking, summary, distribution, tally, subject, scales)
        totals = sums[:, :count] @ jacobian[:, asking.summed].T
        correlation = _joint(totals, summary, fit, coefficients, subject)
        plain_correlation = correlation
    shape = asking.layout.shape
    return evolve(
        reading,
        summary=summary,
        layout=asking.layout,
        notes=_notes(asking, reading, summary, jacobian),
        correlation=correlation,
        plain_correlation=plain_correlation,
        coefficients=tuple(coefficients),
        controls=tuple(
            evolve(fitted, coefficient=_number_or_array(b.reshape(shape + control.node.shape)))
            for fitted, control, b in zip(
                reading.controls, subject.controls, coefficients, strict=True
            )
        ),
    )


def _notes(asking: Asking, reading: Reading, summary: Summary, jacobian: Array) -> tuple[Note, ...]:
    """What was never drawn is set against the errors of the answers, and not those of the aims."""
    added = np.abs(jacobian) @ np.broadcast_to(reading.beyond, jacobian.shape[1])
    added *= np.where(asking.kinds == Kind.QUANTILE, 0, 1 / asking.shares / asking.aims.factors)
    kept = (note for note in reading.notes if note.code != UNSEEN_TAIL)
    return (*kept, *doubts_of(summary, added, "the result"))


def _number_or_array(array: Array) -> Array | float:
    return array if array.ndim else float(array)


def _bare(asking: Asking, sections: int = 0) -> Distribution:
    """What each answer is, with no draws."""
    count = len(asking.answers)
    return Distribution(
        kinds=asking.kinds,
        levels=np.array([answer.number for answer in asking.answers]),
        sources=np.array([answer.output for answer in asking.answers], np.int64),
        limits=np.zeros(count),
        shifts=np.zeros((count, 2, sections)),
        samples=(),
        sizes=np.zeros(sections),
        freedom=0.0,
        is_plain=False,
    )


def _plain(asking: Asking, sections: Sections, subject: Subject) -> Distribution:
    """The distribution before any control."""
    if not all(sample.table.size for sample in sections.samples):
        raise FunctionError(
            f"{asking.label}: every draw of the proposal had the weight 0. Use a proposal that "
            "draws where the law does."
        )
    bare, tails = _bare(asking, len(sections.sizes)), tails_of(asking.kinds)
    limits = bare.limits
    if tails.any():
        low, high = subject.once(proved_range, asking.outputs) or (limits - np.inf, limits + np.inf)
        limits = np.where(tails > 0, high[bare.sources], low[bare.sources])
    is_alike = subject.points.groups == len(subject.images) == 1 and not subject.weighted
    return evolve(
        bare, samples=sections.samples, sizes=sections.sizes, limits=limits, is_plain=is_alike
    )


def _controlled(plain: Distribution, fit: SectionFit) -> Distribution:
    """Each level's coefficients are fitted at the quantile of the bare draws."""
    if not fit.distance.size:
        return evolve(plain, freedom=fit.freedom)
    shifts = np.zeros_like(plain.shifts)
    for output, crossing in plain.crossings.items():
        # Of the steps beside an atom, the one nearer to the level is the one in doubt.
        step = crossing.place + int(np.abs(crossing.gaps[crossing.place :][:2]).argmin())
        shifts[output, 0] = fit.shift(crossing.counts(step))
        if tails_of(plain.kinds)[output]:
            place = evolve(crossing, shift=shifts[output, 0]).place
            shifts[output, 1] = fit.shift(plain.excess(output, place)[0])
    return evolve(plain, shifts=shifts, freedom=fit.freedom, is_plain=False)


def _of_levels(
    asking: Asking,
    summary: Summary,
    distribution: Distribution,
    tally: Tally,
    subject: Subject,
    scales: Array,
) -> Summary:
    ranked, columns = asking.kinds >= Kind.QUANTILE, asking.aims.columns
    summary = with_levels(evolve(summary, bias=summary.bias * ~ranked), distribution)
    rate = np.where(ranked & (summary.rate > 0), subject.points.rate, summary.rate)
    stderr, bias = summary.stderr.copy(), summary.bias
    for output in np.flatnonzero(tails_of(asking.kinds) * subject.points.replicated):
        # The excess has the same outermost points as its aim.
        unit = scales[columns[output]] * asking.shares[output] * asking.aims.factors[output]
        own = np.full(subject.columns.outputs, stderr[output] * unit)
        floor = replicate_floor(tally.moments, own, bool(subject.stored))[columns[output]]
        stderr[output] = np.fmax(floor / unit, stderr[output])
    if asking.is_transformed:
        # A function of quantiles is pooled as a mean is, which does not shrink their bias.
        spacing = stderr / np.sqrt(np.maximum(summary.carriers, 1))
        bias = bias + np.where(ranked, np.nan_to_num(spacing, posinf=0), 0)
    summary = evolve(summary, stderr=stderr, bias=bias, rate=rate)
    _require_reached(asking, distribution)
    return summary


def _require_reached(asking: Asking, distribution: Distribution) -> None:
    if asking.unreached is None:
        return
    for output, crossing in distribution.crossings.items():
        values = asking.unreached[:, distribution.sources[output]]
        low, high = crossing.ends(2.0)
        sides = {crossing.side, int(tails_of(distribution.kinds)[output])}
        if (1 in sides and (values > low).any()) or (-1 in sides and (values < high).any()):
            raise PipelineError(
                f"The proposal of Importance misses part of the law that counts towards "
                f"{asking.label}, so the estimate would be biased. Use a proposal whose support "
                "covers all that lies beyond the level, and a little more."
            )


def _joint(
    totals: Array, summary: Summary, fit: SectionFit, coefficients: list[Array], subject: Subject
) -> Array:
    """The correlation of all the answers' errors. It also fills in the levels' `coefficients`."""
    distribution = cast(Distribution, summary.distribution)
    ends = np.cumsum([control.node.size for control in subject.stored])[:-1]
    for output, crossing in distribution.crossings.items():
        if tail := tails_of(distribution.kinds)[output]:
            own = crossing.excess(crossing.place, tail)[0]
            slope = tail / (1 - crossing.level if tail > 0 else crossing.level)
        else:
            own = evolve(crossing, shift=0.0).counts(crossing.place + (crossing.side < 0))
            slope = crossing.side * summary.stderr[output] * crossing.total / max(crossing.errors)
        totals[:, output] = own * (tail or crossing.side)
        found = np.split(slope * fit.coefficients(own), ends)
        by_control = dict(zip(subject.stored, found, strict=False))
        for control, each in zip(subject.controls, coefficients, strict=True):
            each[output] = by_control[control]
    left = deviations(totals + np.transpose([fit.shift(each) for each in totals.T]), fit.sizes)
    left = np.nan_to_num(left / np.abs(left).max(axis=0))
    return correlation_of(left.T @ left)
