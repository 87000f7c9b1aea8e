"""An estimate's outputs side by side, and as a pandas frame."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from mcdsl._errors import MissingExtraError
from mcdsl._estimate.summary import Layout

_MOST_ROWS = 60


def side_by_side(layout: Layout, texts: Sequence[str]) -> tuple[list[str], list[list[str]]] | None:
    """A header and rows with a column for each part, if the parts have the same labels."""
    if layout.shared_ticks is None:
        return None
    labels = [", ".join(map(str, place)) for place in layout.places(0)]
    rows = [[label, *texts[k :: len(labels)]] for k, label in enumerate(labels)]
    return ["", *(layout.names or ())], shortened(rows)


def shortened(rows: list[list[str]]) -> list[list[str]]:
    if len(rows) <= _MOST_ROWS:
        return rows
    return [*rows[: _MOST_ROWS // 2], ["..."] * len(rows[0]), *rows[-_MOST_ROWS // 2 :]]


def import_pandas() -> ModuleType:
    try:
        import pandas
    except ImportError as error:
        raise MissingExtraError("This needs pandas. Run: pip install pandas") from error
    module: ModuleType = pandas
    return module


def estimate_frame(estimate: Any) -> Any:
    pandas, layout = import_pandas(), estimate._layout
    low, high = estimate.ci(estimate.level)
    columns = {"value": estimate.value, "stderr": estimate.stderr, "low": low, "high": high}
    if layout.names is None:
        keys = layout.places(0) if layout.ticks else list(np.ndindex(layout.shape))
    else:
        keys = [(name, *place) for k, name in enumerate(layout.names) for place in layout.places(k)]
    depths = set(map(len, keys))
    if depths == {1}:
        index = list(itertools.chain(*keys))
    else:
        is_grid = len(depths) == 1 and depths != {0}
        index = pandas.MultiIndex.from_tuples(keys) if is_grid else layout.labels()
    return pandas.DataFrame({name: np.ravel(each) for name, each in columns.items()}, index=index)
