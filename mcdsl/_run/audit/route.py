"""The shortcuts that a run may take, and giving them up one after another."""

from attrs import evolve, field, frozen

from mcdsl._errors import Note
from mcdsl._graph.written import Distrust, TracedCall
from mcdsl._values import function_identity

SAFE_ROUTE = "safe-route"


@frozen
class Route:
    """A run starts with every shortcut.

    Attributes:
        alone: whether its blocks run one after another, in the caller.
        notes: one for each shortcut that was given up.
    """

    distrust: Distrust = field(factory=Distrust)
    alone: bool = False
    notes: tuple[Note, ...] = ()

    def on_one_thread(self, label: str) -> "Route":
        return evolve(self, alone=True)._noting(
            f"{label} went wrong while several calls ran at once, as a function with a scratch "
            "buffer or a fixed file does. The run was done again on one thread. To use every "
            "core, give each call its own."
        )

    def without_rewrites(self, label: str) -> "Route":
        return evolve(self, distrust=evolve(self.distrust, rewrites=True))._noting(
            f"The optimised code for {label} gave other values than the plain code on some real "
            "draws, so the run was done again with the plain code."
        )

    def without_trace(self, call: TracedCall, is_of_law: bool) -> "Route":
        functions = self.distrust.functions
        # A function that is made anew for each plan cannot be told by its identity.
        distrust = evolve(
            self.distrust,
            functions=functions | {function_identity(call.function)},
            traces=is_of_law or bool(functions),
        )
        return evolve(self, distrust=distrust)._noting(
            f"The trace of {call.label} gave other values than the function itself on some real "
            "draws, so the run was done again with the function as it is."
        )

    def _noting(self, message: str) -> "Route":
        note = Note(SAFE_ROUTE, message, doubt=False)
        return evolve(self, notes=tuple(dict.fromkeys((*self.notes, note))))


class WrongRouteError(Exception):
    """The run so far cannot be trusted, and is to be done again by `route`."""

    def __init__(self, route: Route) -> None:
        self.route = route
