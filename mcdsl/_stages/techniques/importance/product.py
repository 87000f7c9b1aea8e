"""A proposal with independent coordinates, each tilted by a histogram of its own.

It reaches every recombination of the regions that it was fitted to: all the cut sets of a
k-out-of-n system from a few, or all the octants of a bell. Gaussians need a part for each.
"""

import numpy as np

from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._types import Array, Json

REACH = 7.75
_INNER_BINS = 62
_THINNEST_BIN = 1e-9
_POOLED_SHARE = 0.25
_MIRRORED_SHARE = 0.1
_TAIL_SPREAD = 3.0
_POOLED_Z, _OWN_Z = 1.5, 3.0


class Product:
    """Within a bin the noise keeps its own law, so the ratio to the law is a table look-up.

    `shares` has a row for each coordinate. A plateau is an outermost bin.
    """

    def __init__(self, shares: Array, plateaus: Plateaus | None) -> None:
        self.shares = shares / shares.sum(axis=1, keepdims=True)
        self.plateaus = plateaus
        self._low, self._width, edges = _grid(len(shares), plateaus)
        self._signs, self._starts, self._spans = _sides(edges)
        masses = np.abs(self._spans)
        self._log_ratios = np.log(np.maximum(self.shares, 1e-300) / np.maximum(masses, 1e-300))
        self._rows = np.arange(len(shares))[:, None]
        self._ends = (np.cumsum(self.shares, axis=1).clip(max=1) + 2 * self._rows).ravel()

    def to_json(self) -> Json:
        ends = None
        if self.plateaus is not None:
            ends = np.clip([self.plateaus.low, self.plateaus.high], -REACH, REACH).tolist()
        return {"bins": self.shares.tolist(), "ends": ends}

    @classmethod
    def from_json(cls, saved: Json) -> "Product":
        return cls(np.array(saved["bins"]), saved["ends"] and Plateaus(*np.array(saved["ends"])))

    @classmethod
    def past(cls, plateaus: Plateaus, below: Array, above: Array) -> "Product":
        """The law, but for these chances of the lower and the upper plateaus."""
        shares = np.abs(_sides(_grid(len(below), plateaus)[2])[2])
        raised = np.column_stack([below, np.zeros((len(below), _INNER_BINS)), above])
        return cls(np.maximum(shares * (1 - below - above)[:, None], raised), plateaus)

    @classmethod
    def fitted(cls, points: Array, weights: Array, plateaus: Plateaus | None) -> "Product":
        """Each coordinate's histogram, as far as it stands out from that of them all.

        The weights sum to 1.
        """
        size, count = len(points), _INNER_BINS + 2
        low, width, edges = _grid(size, plateaus)
        places = _bins(points, low, width) + count * np.arange(size)[:, None]
        sums, squares = (
            np.bincount(places.ravel(), np.tile(each, size), size * count).reshape(size, -1)
            for each in (weights, weights**2)
        )
        law, tails = (np.abs(_sides(edges / spread)[2]) for spread in (1, _TAIL_SPREAD))
        # Bins mean the same for coordinates that have plateaus on the same sides.
        kinds = (low[:, 0] > -REACH) + 2 * (edges[:, -2] < REACH - _THINNEST_BIN)
        pooled = np.empty_like(sums)
        for kind in np.unique(kinds):
            rows = kinds == kind
            seen, noise, prior = (
                e[rows].sum(axis=0)[None] for e in (sums, squares, law + tails / size)
            )
            mean = _shrunk(seen, noise, prior, _POOLED_Z)
            mirrored = _MIRRORED_SHARE * (kind == 0) / size
            pooled[rows] = (1 - mirrored) * mean + mirrored * mean[:, ::-1]
        own = _shrunk(sums, squares, pooled, _OWN_Z)
        shares = own + _POOLED_SHARE * (pooled - own) + (law + tails) * 0.05 / size
        # A plateau's edge is known, so its bin need not spill.
        shares[:, 1:-1] = _spilled(_spilled(shares[:, 1:-1], law[:, 1:-1]), law[:, 1:-1])
        return cls(np.where(np.diff(edges, axis=1) > 2 * _THINNEST_BIN, shares, 0), plateaus)

    def place(self, normals: Array) -> Array:
        """Each coordinate's quantile function, so that even points stay even."""
        from scipy.special import ndtr, ndtri

        levels = ndtr(normals).clip(1e-12, 1 - 1e-12) + 2 * self._rows
        chosen = np.searchsorted(self._ends, levels)
        within = 1 - (self._ends.take(chosen) - levels) / self.shares.take(chosen)
        within = within.clip(1e-12, 1 - 1e-12)
        tails = self._starts.take(chosen) + within * self._spans.take(chosen)
        points: Array = self._signs.take(chosen) * ndtri(tails)
        return points

    def log_ratio(self, points: Array) -> Array:
        places = _bins(points, self._low, self._width)
        places += self._rows * (_INNER_BINS + 2)
        ratio: Array = self._log_ratios.take(places, mode="clip").sum(axis=0)
        return ratio


def _shrunk(sums: Array, squares: Array, prior: Array, least_z: float) -> Array:
    """Histograms that follow `prior`, but for halvings of the line where the weights differ.

    `sums` and `squares` hold the weights of each bin, and their squares.
    """
    shares = np.ones((len(sums), 1))
    while (nodes := shares.shape[1]) < sums.shape[1]:
        seen, noise, expected = (
            each.reshape(len(sums), nodes, 2, -1).sum(axis=3) for each in (sums, squares, prior)
        )
        expected = (expected + 1e-300) / (expected + 1e-300).sum(axis=2, keepdims=True)
        total = np.maximum(seen.sum(axis=2, keepdims=True), 1e-100)
        gap = seen / total - expected
        variance = np.maximum(
            (noise * np.square(1 - expected)).sum(axis=2), noise.sum(axis=2) * expected.prod(axis=2)
        )[..., None] / np.square(total)
        trust = np.clip(1 - least_z**2 * variance / np.maximum(gap**2, 1e-100), 0, 1)
        halves = expected + trust * gap * (total > 1e-100)
        shares = (shares[..., None] * halves).reshape(len(sums), -1)
    return shares


def _spilled(shares: Array, law: Array) -> Array:
    """No bin far below its neighbours, since the edge of an event may run through either."""

    def beside(table: Array) -> Array:
        padded = np.pad(table, ((0, 0), (1, 1)))
        larger: Array = np.maximum(padded[:, :-2], padded[:, 2:])
        return larger

    by_ratio = 0.3 * law * beside(np.where(law > 1e-300, shares / law, 0))
    spilled: Array = np.maximum(shares, np.minimum(by_ratio, 0.5 * beside(shares)))
    return spilled


def _grid(size: int, plateaus: Plateaus | None) -> tuple[Array, Array, Array]:
    """Columns of each coordinate's first edge and bin width, and the rows of all its edges."""
    low, high = np.full((size, 1), -REACH), np.full((size, 1), REACH)
    if plateaus is not None:
        low, high = np.maximum(low, plateaus.low[:, None]), np.minimum(high, plateaus.high[:, None])
    width = np.maximum((high - low) / _INNER_BINS, 1e-14)
    ends = np.full((size, 1), np.inf)
    return low, width, np.hstack([-ends, low + width * np.arange(_INNER_BINS + 1), ends])


def _sides(edges: Array) -> tuple[Array, Array, Array]:
    """Each bin's side, and where its probabilities start and how far they run, from that side."""
    from scipy.special import ndtr

    # Bins above the origin are measured from the upper end, to keep their precision.
    signs = np.where(edges[:, :-1] >= 0, -1.0, 1.0)
    starts = ndtr(signs * edges[:, :-1])
    return signs, starts, ndtr(signs * edges[:, 1:]) - starts


def _bins(points: Array, low: Array, width: Array) -> Array:
    scaled = points - (low - width)
    scaled /= width
    bins: Array = np.clip(scaled, 0, _INNER_BINS + 1, out=scaled).astype(np.intp)
    return bins
