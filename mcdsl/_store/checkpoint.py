"""The file that lets a run outlive its process."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

from mcdsl._errors import LimitError, Note, SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._store.decoding import read_estimate
from mcdsl._store.disk import checked_path, reserved
from mcdsl._store.encoding import encode
from mcdsl._store.files import write_document

_LEAST_INTERVAL = 0.1
_LONGEST_INTERVAL = 10.0
_SHARE_AT_RISK = 0.05
_SHARE_SPENT_WRITING = 0.05


class Checkpoint:
    """It is written after the first task, and then whenever a twentieth of the work is at risk.

    Attributes:
        found: the estimate that the file held at the start.
        notes: says so, if the latest attempt to write failed.
    """

    def __init__(self, path: Any) -> None:
        self.path = checked_path(path, "checkpoint")
        self.label = f"checkpoint={str(self.path)!r}"
        self.notes: list[Note] = []
        self._due = 0.0
        try:
            # An empty file, such as a temporary one, holds nobody's work.
            is_new = not self.path.exists() or (
                self.path.is_file() and not self.path.stat().st_size
            )
            self.found = None if is_new else read_estimate(self.path)
        except (OSError, SavedRunError) as error:
            raise self.refusal(str(error).partition(". ")[0]) from None

    def refusal(self, cause: str) -> SavedRunError:
        return SavedRunError(
            f"{self.label}: {cause}. It was left as it is. Choose another path, or delete it to "
            "start again."
        )

    def starting_point(self, resume: Estimate | None, seed: int | None) -> Estimate | None:
        """Whichever of the file and `resume` has come further. They must be of one run."""
        if (found := self.found) is None:
            return resume
        if seed is not None and seed != found.seed:
            raise self.refusal(f"the file holds a run with seed {found.seed}, not {seed}")
        if found._history.picked is not None:
            raise self.refusal("the file holds only some outputs of a run")
        if resume is None:
            return found
        earlier, later = sorted([resume, found], key=lambda each: each.n)
        ours, theirs = earlier._history, later._history
        if not ours.laps <= theirs.laps or ours.target.objection(theirs.target):
            raise self.refusal("the file holds a run other than the one given as resume=")
        return later

    def update(self, seconds: float, estimate: Callable[[], Estimate]) -> None:
        if seconds >= self._due:
            began, is_first = time.perf_counter(), not self._due
            self._due = seconds + _LEAST_INTERVAL
            self.write(estimate())
            cost = time.perf_counter() - began
            interval = min(max(_SHARE_AT_RISK * seconds, _LEAST_INTERVAL), _LONGEST_INTERVAL)
            # The first write also imports modules and works out the fingerprint.
            self._due = seconds + max(interval, 0 if is_first else cost / _SHARE_SPENT_WRITING)

    def write(self, estimate: Estimate) -> None:
        """A full disk must not end the run, whose work is still safe in memory."""
        try:
            write_document(self.path, encode(estimate), is_reserved=True)
        except (SavedRunError, LimitError) as error:
            message = f"The checkpoint is out of date. {error}"
            if not self.notes:
                logging.getLogger("mcdsl").warning(message)
            self.notes = [Note("checkpoint-failed", message)]
        else:
            self.notes = []


@contextlib.contextmanager
def checkpoint_at(path: Any) -> Iterator[Checkpoint | None]:
    """The checkpoint, if a path is given, with no other writer until the block ends."""
    if path is None:
        yield None
        return
    with reserved(checked_path(path, "checkpoint")):
        yield Checkpoint(path)
