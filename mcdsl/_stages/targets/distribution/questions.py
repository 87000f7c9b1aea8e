"""What the targets of one pipeline ask, and where each answer stands."""

import enum
from collections.abc import Sequence

import numpy as np
from attrs import field, frozen

from mcdsl._estimate.summary import Layout, Ticks
from mcdsl._types import Array


class Asked(enum.Enum):
    MEAN = "mean"
    STD = "std"
    CDF = "cdf"
    QUANTILE = "quantile"
    UPPER_SHORTFALL = "upper shortfall"
    LOWER_SHORTFALL = "lower shortfall"

    @property
    def is_ranked(self) -> bool:
        """Whether it is read from the order of the draws, and not from means."""
        return self not in (Asked.MEAN, Asked.STD, Asked.CDF)


@frozen(eq=False)
class Question:
    """`numbers` are its levels or its thresholds: one number, or a vector of them."""

    name: str
    asked: Asked
    numbers: Array = field(factory=lambda: np.zeros(()))

    @property
    def ticks(self) -> Ticks:
        if not self.numbers.ndim:
            return ()
        form = "{:.14g}%" if self.asked.is_ranked else "{:.14g}"
        scaled = self.numbers * (100 if self.asked.is_ranked else 1)
        labels = tuple(map(form.format, scaled.tolist()))
        return (labels if len(set(labels)) == len(labels) else None,)


@frozen
class Answer:
    """One flat result: what is asked, at which number, and of which flat output of the Map."""

    asked: Asked
    number: float
    output: int


def answers_to(questions: Sequence[Question], outputs: int) -> tuple[Answer, ...]:
    return tuple(
        Answer(question.asked, number, output)
        for question in questions
        for output in range(outputs)
        for number in question.numbers.ravel().tolist()
    )


def layout_of(questions: Sequence[Question], given: Layout) -> Layout:
    """The outputs' axes come first, and then the axis of a question's list.

    One question keeps the Map's names. Several bring their own, and the Map's become labels.
    """
    if len(questions) == 1 and given.names:
        names, parts = given.names, [(shape, (None,) * len(shape)) for shape in given.shapes]
        questions = [questions[0]] * len(parts)
    else:
        names = tuple(question.name for question in questions)
        own = (tuple(given.labels()),) if given.names else (None,) * len(given.shape)
        parts = [(given.shape, own)] * len(questions)  # type: ignore[list-item]
    pairs = list(zip(parts, questions, strict=True))
    ticks = tuple(axes + question.ticks for (_, axes), question in pairs)
    return Layout(
        names if len(names) > 1 or given.names else None,
        tuple(shape + question.numbers.shape for (shape, _), question in pairs),
        ticks if any(map(any, ticks)) else None,
    )
