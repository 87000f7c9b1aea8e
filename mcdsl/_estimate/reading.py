"""What the read-out gives, before it becomes an estimate."""

from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.summary import FittedControl, Layout, Summary
from mcdsl._types import Array


@frozen(eq=False, kw_only=True)
class Reading:
    """What a plan's moments say.

    Attributes:
        correlation: between the outputs' errors. `plain_correlation` is plain Monte Carlo's.
        coefficients: for each of the plan's controls, of shape (outputs, size).
        beyond: what values rarer than any drawn add to each mean, as far as wider draws show.
        tables: text to print under the estimate.
    """

    summary: Summary
    layout: Layout
    correlation: Array
    plain_correlation: Array
    coefficients: tuple[Array, ...] = ()
    controls: tuple[FittedControl, ...] = ()
    notes: tuple[Note, ...] = ()
    beyond: Array | float = 0.0
    tables: tuple[str, ...] = ()


def with_pilots(reading: Reading, spent: int) -> Reading:
    summary = evolve(reading.summary, evaluations=reading.summary.evaluations + spent)
    return evolve(reading, summary=summary)
