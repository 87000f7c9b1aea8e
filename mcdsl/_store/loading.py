"""Opening a saved run."""

import os

from mcdsl._errors import SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._store.decoding import read_estimate
from mcdsl._store.disk import checked_path
from mcdsl._store.journal import journal_path


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read an estimate that `Estimate.save` or `checkpoint=` wrote.

    No code is run, so a file from anyone is safe to open. The result has no `.pipeline`, and
    holds its controls' formulas as text. Pass it to `merge`, or to `run` as `resume=`.

    Raises:
        SavedRunError: the file is missing, damaged, cut short, or from a newer mcdsl.

    >>> import pathlib, tempfile
    >>> from mcdsl import Normal, Sample
    >>> estimate = Sample(Normal()).run(n=1000, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     estimate.save(path := pathlib.Path(folder, "run.json"))
    ...     load(path).ci() == estimate.ci()
    True
    """
    checked = checked_path(path, "load: path")
    if checked.is_file() and not checked.stat().st_size and journal_path(checked).exists():
        raise SavedRunError(
            f"{checked} holds no estimate yet. The Model's calls so far are in "
            f"{journal_path(checked)}, and run(checkpoint=...) carries on from them."
        )
    return read_estimate(checked)
