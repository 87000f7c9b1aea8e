"""The watches that every plan has."""

import operator
from collections.abc import Sequence

from attrs import evolve

from mcdsl._errors import Note
from mcdsl._estimate.reading import Reading
from mcdsl._graph.costly import calls_model
from mcdsl._graph.hidden_nan import decided_by_nan
from mcdsl._graph.node import Node, has_opaque
from mcdsl._graph.tracing.traced import build
from mcdsl._kernel.accumulators.counts import Count, Flags, Repeats
from mcdsl._kernel.accumulators.invalid_values import InvalidLine, InvalidLines
from mcdsl._kernel.accumulators.specimens import Collector
from mcdsl._plan.watch import ImageValues, Watch


def safeguards(label: str, outputs: int) -> tuple[Watch, ...]:
    def read_nans(count: Count, reading: Reading) -> Reading:
        message = (
            f"{label}: in {count.found:,} of {count.looked:,} draws NaN went into a comparison, "
            "which numpy takes to be false, and the result reached the output. Guard what gives "
            "NaN, such as a root or a logarithm of a negative number, or test it with np.isnan."
        )
        return _noted(reading, count, Note("hidden-nan", message))

    def read_repeats(count: Count, reading: Reading) -> Reading:
        return _noted(reading, count, unrepeatable(label, count))

    return (
        Watch(Collector(outputs), lambda images: ()),
        Watch(Flags("hidden_nan"), _hidden_nans, read_nans),
        Watch(Repeats(outputs), _if_opaque_and_cheap, read_repeats),
        Watch(InvalidLines(), _if_opaque_and_unweighted, _read_invalid_line),
    )


def unrepeatable(label: str, count: Count) -> Note:
    return Note(
        "unrepeatable",
        f"{label}: {count.found:,} of {count.looked:,} draws gave other values when they were "
        "computed again in another batch, so a function mixes draws, keeps state, or hangs on "
        "its last digits. Make each draw's value depend on that draw alone.",
    )


def _noted(reading: Reading, count: Count, note: Note) -> Reading:
    return evolve(reading, notes=(*reading.notes, note)) if count.found else reading


def _if_opaque(images: Sequence[ImageValues]) -> Sequence[Node] | None:
    first = images[0]
    weights = [] if first.weight is None else [first.weight]
    return () if has_opaque([*first.outputs, *first.controls, *weights]) else None


def _if_opaque_and_cheap(images: Sequence[ImageValues]) -> Sequence[Node] | None:
    return None if calls_model(images[0].outputs) else _if_opaque(images)


def _if_opaque_and_unweighted(images: Sequence[ImageValues]) -> Sequence[Node] | None:
    # A proposal may go where the law does not, and the function is undefined.
    return _if_opaque(images) if images[0].weight is None else None


def _read_invalid_line(line: InvalidLine, reading: Reading) -> Reading:
    if not line.place or any(note.code == "hidden-nan" for note in reading.notes):
        return reading
    message = (
        f"NaN arose on some draws at {line.place}, in a function that is called as it is, and is "
        "gone from the result. If it went into a comparison, numpy took that to be false. Guard "
        "what gives it, such as a root or a logarithm of a negative number, or test it with "
        "np.isnan."
    )
    return evolve(reading, notes=(*reading.notes, Note("hidden-nan", message)))


def _hidden_nans(images: Sequence[ImageValues]) -> Sequence[Node] | None:
    found = None
    for image in images:
        if (flag := decided_by_nan(image.outputs)) is None:
            continue
        if image.weight is not None:
            # A proposal may go where the law does not, and the function is undefined.
            flag = build(lambda flag, weight: flag & (weight != 0), flag, image.weight)
        found = flag if found is None else build(operator.or_, found, flag)
    return None if found is None else [found]
