"""Centred moments of a block, and the merge that every kind of run is made of."""

import numpy as np
from attrs import field, frozen

from mcdsl._kernel.accumulators.base import Accumulator, ends_of
from mcdsl._types import Array

TAIL_SIZE = 256
WATCHED_UNITS = 2**18
_MOST_COLUMNS_PAIRWISE = 5
FEWEST_TO_SAMPLE, SAMPLED_PART = 2**17, 8
_CALM = 4000
_COLLINEAR = 1e-11
_MOST_LEFT_OUT, _LEFT_OUT_PER_PAIR_OF_CONTROLS = 4096, 1024


@frozen(eq=False)
class Moments(Accumulator):
    """Sums over units, kept for each group (a stratum or a replicate) and column.

    The last five fields feed the warnings, and have one row for each output. A residual is an
    output less its group's mean and its fitted controls, both as seen within one block.

    Attributes:
        count: units in each group, shape (groups,).
        mean: shape (groups, columns).
        comoment: sums of products of deviations from `mean`, shape (groups, columns, columns).
        low: the integrand's least value. `high` is its twin.
        powers: the sums of the residuals' squares and fourth powers.
        largest: the largest squared residuals among the first units, in rising order.
        left_out: from the first block, if it is short for its controls: its units, the sum of the
            residuals when each is left out of the fit, and what that multiplies the variance by.
    """

    count: Array
    mean: Array
    comoment: Array
    low: Array
    high: Array
    powers: Array
    largest: Array
    left_out: Array = field(factory=lambda: np.zeros((0, 3)))

    @property
    def units(self) -> int:
        return int(self.count.sum())

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of units together, by Chan's update."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        shift = other.mean - self.mean
        step = shift * share[:, None]
        between = (step * self.count[:, None])[:, :, None] * shift[:, None, :]
        largest = self.largest
        if other.largest.size:
            largest = np.sort(np.hstack([largest, other.largest]))[:, -TAIL_SIZE:]
        return Moments(
            count,
            self.mean + step,
            self.comoment + other.comoment + between,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.powers + other.powers,
            largest,
            self.left_out,
        )


@frozen
class Columns:
    """Where things stand among a unit's columns.

    Attributes:
        outputs: how many outputs there are; they come first.
        fitted: the controls whose coefficients are still to be fitted; they follow at once.
        plain: the outputs as plain Monte Carlo would see them.
    """

    outputs: int
    fitted: slice
    plain: slice
    total: int


def measure(
    rows: Array,
    count: Array,
    columns: Columns,
    keep_tail: bool,
    first: bool = False,
    ends: Array | None = None,
) -> Moments | None:
    """The moments of a block of shape (columns, units) whose groups are adjacent runs of units.

    The block is overwritten, unless it holds a value that is not finite: then None comes back.
    `ends` are those of the plain columns, if they are known.
    """
    mean = _group_means(rows, count)
    if not np.isfinite(mean).all():
        return None
    low, high = ends_of(rows, range(len(rows))[columns.plain]) if ends is None else ends
    if len(count) == 1:
        rows -= mean.T
    elif (count == count[0]).all():
        rows.reshape(len(rows), len(count), -1)[...] -= mean.T[:, :, None]
    else:
        rows -= np.repeat(mean.T, count, axis=1)
    comoment = _group_products(rows, count, columns.plain.start)
    within = comoment.sum(axis=0)
    coefficients = block_fit(within, columns, rows.shape[1])
    left_out = _left_out(rows, within, count, columns) if first else np.zeros((0, 3))
    if not (keep_tail or first) and len(count) == 1 and rows.shape[1] >= FEWEST_TO_SAMPLE:
        powers = _powers_if_calm(rows, within, coefficients, columns)
        if powers is not None:
            return Moments(count, mean, comoment, low, high, powers, np.zeros((len(powers), 0)))
    squares = _squared_residuals(rows, coefficients, columns, overwrite=True)
    largest = np.array([_tail(row) if keep_tail else () for row in squares])
    return Moments(count, mean, comoment, low, high, _powers(squares), largest, left_out)


def _tail(values: Array) -> Array:
    """The largest values, in rising order. `np.partition` crawls through the ties of a payoff."""
    sets = 2 * TAIL_SIZE
    if len(values) >= 4 * sets:
        peaks = values[: len(values) // sets * sets].reshape(-1, sets).max(axis=0)
        # A whole tail of values is at least this large, since each set has a peak of its own.
        floor = np.sort(peaks)[-TAIL_SIZE]
        values = np.append(np.full(TAIL_SIZE, floor), values[~(values <= floor)])
    return np.sort(values)[-TAIL_SIZE:]


def _group_sums(rows: Array, count: Array) -> Array:
    filled = np.flatnonzero(count)
    sums = np.zeros((*rows.shape[:-1], len(count)))
    sums[..., filled] = np.add.reduceat(rows, (np.cumsum(count) - count)[filled], axis=-1)
    return sums


def _group_means(rows: Array, count: Array) -> Array:
    sums = rows.sum(axis=1, keepdims=True) if len(count) == 1 else _group_sums(rows, count)
    mean: Array = (sums / np.maximum(count, 1)).T
    return mean


def _group_products(rows: Array, count: Array, apart: int) -> Array:
    """The columns from `apart` on are never related to those before, so those products may be 0."""
    products = np.zeros((len(count), len(rows), len(rows)))
    if len(rows) > _MOST_COLUMNS_PAIRWISE:
        for group, part in enumerate(np.split(rows, np.cumsum(count)[:-1], axis=1)):
            products[group] = np.dot(part, part.T)
        return products
    # BLAS multiplies thin matrices slowly, and matmul would hold the interpreter lock.
    even = len(count) > 1 and (count == count[0]).all()
    for i, row in enumerate(rows):
        for j in range(apart if i >= apart else 0, i + 1):
            other = rows[j]
            if len(count) == 1:
                sums = row.dot(other)
            elif even:
                sums = np.einsum(
                    "gi,gi->g", row.reshape(len(count), -1), other.reshape(len(count), -1)
                )
            else:
                sums = _group_sums(row * other, count)
            products[:, i, j] = products[:, j, i] = sums
    return products


def block_fit(comoment: Array, columns: Columns, units: int) -> Array | None:
    """The block's own fit of its outputs on its controls, if it has any."""
    cross, own = (
        comoment[: columns.outputs, columns.fitted],
        comoment[columns.fitted, columns.fitted],
    )
    if not own.any() or units < 4 * len(own) or not np.isfinite(own).all():
        return None
    if len(own) == 1:
        return cross / own
    scale = np.sqrt(np.diag(own))
    scale[scale == 0] = 1
    ridged = own / scale / scale[:, None] + 1e-10 * np.eye(len(own))
    coefficients: Array = np.linalg.solve(ridged, (cross / scale).T).T / scale
    return coefficients


def _left_out(rows: Array, comoment: Array, count: Array, columns: Columns) -> Array:
    controls, units = rows[columns.fitted], rows.shape[1]
    among = comoment[columns.fitted, columns.fitted]
    most = _LEFT_OUT_PER_PAIR_OF_CONTROLS * among.size * (len(count) == 1)
    if not among.any() or units > max(most, _MOST_LEFT_OUT) or not np.isfinite(among).all():
        return np.zeros((0, 3))
    white = whitening(among, np.eye(len(among))).T @ controls
    leverage = np.einsum("ij,ij->j", white, white)
    residuals = rows[: columns.outputs] - (rows[: columns.outputs] @ white.T) @ white
    freedom = 1 - leverage - np.repeat(1 / np.maximum(count, 1), count)
    # Where one unit alone moves a control, the others can say nothing about it.
    surprises = residuals / np.where(freedom > 1e-9, freedom, np.inf)
    dof = max(units - len(white) - len(count), 1)
    usual = np.square(residuals).sum(axis=1) / dof * (units + len(white))
    factor = np.square(surprises) @ (1 + leverage) / np.where(usual > 0, usual, np.inf)
    return np.column_stack([np.full(len(factor), units), surprises.sum(axis=1), factor])


def _squared_residuals(
    rows: Array, coefficients: Array | None, columns: Columns, overwrite: bool
) -> Array:
    outputs, controls = rows[: columns.outputs], rows[columns.fitted]
    if coefficients is None:
        return np.square(outputs, out=outputs if overwrite else None)
    if coefficients.size == 1:
        residuals = np.multiply(controls, coefficients, out=controls if overwrite else None)
    else:
        residuals = np.dot(coefficients, controls)
    residuals -= outputs
    squares: Array = np.square(residuals, out=residuals)
    return squares


def _powers(squares: Array) -> Array:
    return np.array([(row.sum(), row.dot(row)) for row in squares])


def _powers_if_calm(
    rows: Array, comoment: Array, coefficients: Array | None, columns: Columns
) -> Array | None:
    """The powers from a part of the block, if that part shows the rest to hide nothing large."""
    part = rows[:, : rows.shape[1] // SAMPLED_PART]
    powers = _powers(_squared_residuals(part, coefficients, columns, overwrite=False))
    powers *= rows.shape[1] / part.shape[1]
    return powers if is_calm(powers, comoment, coefficients, columns) else None


def is_calm(powers: Array, comoment: Array, coefficients: Array | None, columns: Columns) -> bool:
    """Whether powers that were scaled up from a part of the block can stand for all of it."""
    whole = comoment.diagonal()[: columns.outputs]
    if coefficients is not None:
        whole = whole - (coefficients * comoment[: columns.outputs, columns.fitted]).sum(axis=1)
    return all(
        abs(total - squares) < 0.1 * total and squares * squares > _CALM * fourths
        for total, (squares, fourths) in zip(whole.tolist(), powers.tolist(), strict=True)
    )


def whitening(covariance: Array, combinations: Array) -> Array:
    """Combinations that are uncorrelated with unit variance, leaving out redundant ones."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not (varies := spread > 0).any():
        return combinations[:, :0]
    spread = spread[varies]
    variances, directions = np.linalg.eigh(
        covariance[np.ix_(varies, varies)] / spread / spread[:, None]
    )
    kept = variances > _COLLINEAR * variances[-1]
    basis: Array = combinations[:, varies] @ (
        directions[:, kept] / np.sqrt(variances[kept]) / spread[:, None]
    )
    return basis
