"""The loop of adaptive quadrature. The rule on a panel, and when it is enough, are the caller's."""

from collections.abc import Callable

import numpy as np

from mcdsl._types import Array

Judge = Callable[[Array, Array, Array], Array]
"""Given panels' owners, starts and ends, it keeps what it needs, and says which to split."""


def subdivide(judge: Judge, owners: Array, starts: Array, ends: Array, pieces: int = 2) -> None:
    """Cut panels into equal pieces, a whole round at a time, until `judge` asks for no more."""
    while len(owners):
        rough = judge(owners, starts, ends)
        cuts = np.linspace(starts[rough], ends[rough], pieces + 1, axis=1)
        owners, starts, ends = (
            owners[rough].repeat(pieces),
            cuts[:, :-1].ravel(),
            cuts[:, 1:].ravel(),
        )
