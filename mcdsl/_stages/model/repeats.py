"""Draws that shared a call, which is sound only if the model draws no numbers of its own."""

from collections.abc import Sequence
from typing import Any

from attrs import evolve, frozen

from mcdsl._errors import Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._laws.simulators.own_randomness import strays
from mcdsl._run.calls.results import Order
from mcdsl._types import Json


@frozen(eq=False)
class Repeats:
    """No call is made twice, so only the model's code can show that it is random.

    Attributes:
        found: empty until two draws of a block give the same input. It is saved with the run.
    """

    found: Json
    label: str
    function: Any

    def look_at(self, orders: Sequence[Order]) -> None:
        if not self.found and len({order.key for order in orders}) < len(orders):
            calls = [f"{each.text} ({each.place})" for each in strays(self.function)]
            self.found["random"] = calls[0] if calls else ""

    def noted(self, subject: Subject, observed: Observed, reading: Reading) -> Reading:
        if not self.found:
            return reading
        call = self.found["random"]
        cause = f"It calls {call}, so" if call else "If it draws random numbers of its own,"
        message = (
            f"Draws with the same input shared one call of {self.label}. {cause} the interval "
            "is too narrow: then give it a seed as one more input."
        )
        return evolve(reading, notes=(*reading.notes, Note("shared-calls", message, bool(call))))
