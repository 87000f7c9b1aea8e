"""NaN that arises inside a function that is called as it is, and is gone from its result."""

import contextlib
import os
import sys
from collections.abc import Iterator

from mcdsl._errors import Note
from mcdsl._graph.hidden_nan import speaks_of_nan
from mcdsl._graph.tracing.error_modes import under
from mcdsl._graph.tracing.frames import author

_CHOICES = frozenset({"where", "select", "piecewise", "choose", "copyto", "putmask"})


@contextlib.contextmanager
def noticing_nan() -> Iterator[list[Note]]:
    """Collects a note for a line of the user's at which numpy makes NaN within."""
    notes: list[Note] = []

    def on_invalid(kind: str, flag: int) -> None:
        frame = sys._getframe(1)
        code = frame.f_code
        # Which draws take a branch cannot be seen, so a function that has branches is let off.
        may_handle_it = speaks_of_nan(code.co_names) or not _CHOICES.isdisjoint(code.co_names)
        if notes or author(frame) != "user" or may_handle_it:
            return
        message = (
            f"NaN arose on some draws at {os.path.basename(code.co_filename)}, line "
            f"{frame.f_lineno}, in a function that is called as it is, and is gone from the "
            "result. If it went into a comparison, numpy took that to be false. Guard what gives "
            "it, such as a root or a logarithm of a negative number, or test it with np.isnan."
        )
        notes.append(Note("hidden-nan", message))

    with under({"invalid": "call", "call": on_invalid}):
        yield notes
