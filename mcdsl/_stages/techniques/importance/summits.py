"""Climbing from a point to the summit of |f|·φ that is nearest it."""

import math
from collections.abc import Callable

import numpy as np

from mcdsl._stages.techniques.importance.integrand import FARTHEST, NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Gaussian
from mcdsl._stages.techniques.importance.plateaus import last_where
from mcdsl._types import Array

_STEP = 1e-5
_JUMP = 0.75
_DISTINCT_PLANES = 0.3
_MOST_PLANES = 8
_MOST_SLOPES = 25
_THINNING_ROUNDS = 5
_KEPT_SHARES = (0.3, 0.5, 0.6, 0.75, 0.85, 0.9)
_ALONG_A_RAY = np.array([0.6, 0.8, 0.94, 1.02, 1.08, 1.25, 1.6, 2.4])
_CUTS = np.arange(1, 6) / 6
_SIDESTEP = 0.4
_TURNS = 6
_CURVATURE_STEP = 0.01
_CLEARLY_NARROW = 0.7
_MOST_SWAPS, _FAR_OUT, _LONGEST_RAY = 32, 0.6, 1.6
_BETWEEN = np.array([0.2, 0.35, 0.5])

Height = Callable[[Array], Array]


def summit(integrand: NoiseIntegrand, start: Array, appeal: Height) -> Gaussian:
    """A Gaussian at the summit of the region that `start` lies in.

    The first, long steps follow `appeal`, which keeps them out of regions that are known.
    """
    ray = np.outer(start, np.linspace(0.1, 1, 10))
    point = _thinned(ray[:, (appeals := appeal(ray)).argmax()], appeals.max(), appeal, integrand)
    size = abs(integrand.at(point[:, None]).values[0])
    ends = _edge(integrand, np.zeros_like(point), point, size / 2)
    outer, inner = np.abs(integrand.at(ends).values)
    if outer < _JUMP * inner and not (outer == 0 and inner < 0.6 * size):
        level = (outer + inner) / 2
        return _in_box(integrand, ends[:, 1], level) or _behind_edge(integrand, ends, level)
    return peak(integrand.log_heights, point, integrand.budget - integrand.spent)


def swapped(integrand: NoiseIntegrand, top: Array) -> list[Gaussian]:
    """Where one coordinate of a summit is far out, the edges at which each other one is instead.

    A sum passes its limit by a jump in any of its terms, and this is cheaper than a climb to each.
    """
    size, lead = len(top), int(np.abs(top).argmax())
    if not 2 < size <= _MOST_SWAPS or np.sort(np.abs(top))[-2] > _FAR_OUT * abs(top[lead]):
        return []
    others = np.delete(np.arange(size), lead)
    rays = np.repeat(top[:, None], size - 1, axis=1)
    rays[lead], rays[others, np.arange(size - 1)] = top[others], top[lead]
    edges = _first_hits(integrand, rays)
    return [_beyond(each) for each in edges.T[np.argsort(np.square(edges).sum(axis=0))]]


def shoulder(
    integrand: NoiseIntegrand, start: Array, top: Array, appeal: Height
) -> Gaussian | None:
    """On an event's edge between the axis nearest `start` and the summit `top`, the point of most
    `appeal`.

    An edge that curves towards the origin holds mass far from any summit.
    """
    axis = np.sign(start) * (np.arange(len(start)) == np.abs(start).argmax())
    ways = np.outer(axis, 1 - _BETWEEN)
    ways += np.outer(top / max(float(np.linalg.norm(top)), 1e-300), _BETWEEN)
    edges = _first_hits(integrand, ways * np.linalg.norm(top) / np.linalg.norm(ways, axis=0))
    return _beyond(edges[:, appeal(edges).argmax()]) if edges.size else None


def _first_hits(integrand: NoiseIntegrand, rays: Array) -> Array:
    """A point just inside the event on each of `rays` that enters it at about its own length."""
    rays = rays[:, integrand.at(_LONGEST_RAY * rays).hits]
    if not rays.size:
        return rays
    outer = np.full(rays.shape[1], _LONGEST_RAY)
    edges: Array = rays * last_where(
        lambda each: integrand.at(rays * each).hits, outer, 0.3 * outer, 6
    )
    return edges


def _beyond(nearest: Array) -> Gaussian:
    """A region's mass lies a little past its nearest point."""
    return Gaussian.at(nearest * (1 + 1 / (1 + nearest @ nearest)))


def _in_corner(nearest: Array, planes: list[Array]) -> Gaussian:
    """Past each plane that meets at `nearest`, the mass falls off exponentially."""
    normals = np.array([each[:-1] for each in planes if each[:-1] @ nearest < each[-1] + 0.05])
    if len(normals) < 2:
        return _beyond(nearest)
    _, spans, axes = np.linalg.svd(normals, full_matrices=False)
    axes = axes[spans > _DISTINCT_PLANES]
    if len(axes) < 2:
        return _beyond(nearest)
    rates = np.linalg.lstsq(normals.T, nearest, rcond=_DISTINCT_PLANES)[0].clip(0)
    depths = 1 / (1 + rates)
    shift = np.linalg.lstsq(normals, depths, rcond=_DISTINCT_PLANES)[0]
    return Gaussian(nearest + shift, axes, np.full(len(axes), min(1.2 * depths.max(), 0.9)))


def _in_box(integrand: NoiseIntegrand, point: Array, level: float) -> Gaussian | None:
    """The corner of a region that is a few coordinates past limits of their own, if it is one."""
    size, members = len(point), np.flatnonzero(point)
    if len(members) > min(_MOST_PLANES, size - 1):
        return None

    def is_inside(points: Array) -> Array:
        inside: Array = np.abs(integrand.at(points).values) > level
        return inside

    def shortened(factors: Array) -> Array:
        points = np.repeat(1.3 * point[:, None], len(members), axis=1)
        points[members, np.arange(len(members))] = point[members] * factors
        return is_inside(points)

    factors = last_where(shortened, np.full(len(members), 1.3), np.zeros(len(members)), 7)
    corner = np.zeros(size)
    corner[members] = point[members] * factors * (factors > 0.02)
    moves = integrand.rng.standard_normal((size, 4)) * (corner == 0)[:, None]
    sides = is_inside(np.hstack([corner[:, None] * each + moves for each in (1.001, 0.97)]))
    if not sides[:4].all() or sides[4:].any():
        return None
    planes = [
        np.append(np.sign(corner) * (np.arange(size) == each), abs(corner[each]))
        for each in np.flatnonzero(corner)
    ]
    return _in_corner(corner, planes)


def _thinned(point: Array, best: float, appeal: Height, integrand: NoiseIntegrand) -> Array:
    """`point` without coordinates that do nothing for it, which is cheaper than slopes are."""
    if len(point) < 4:
        return point
    ranks = np.argsort(np.argsort(-np.abs(point)))
    kept = ranks[:, None] < np.unique(np.geomspace(1, len(point) - 1, 8).astype(int))
    failures = 0
    for _ in range(3 * _THINNING_ROUNDS):
        appeals = appeal(tries := point[:, None] * kept)
        if appeals.max() > best:
            point, best = tries[:, appeals.argmax()], appeals.max()
        else:
            failures += 1
        if failures == _THINNING_ROUNDS or np.count_nonzero(point) == 1:
            break
        kept = integrand.rng.random((len(point), len(_KEPT_SHARES))) < _KEPT_SHARES
    return point


def peak(log_height: Height, start: Array, evaluations: float = math.inf) -> Gaussian:
    """Laplace's approximation, by coordinates, at the maximum that is uphill of `start`."""
    from scipy.optimize import fmin_l_bfgs_b

    size = len(start)
    steps = np.eye(size, size + 1, 1)
    floor = float(log_height(start[:, None])[0]) - 10

    def depth(point: Array) -> tuple[float, Array]:
        heights = log_height(point.clip(-FARTHEST, FARTHEST)[:, None] + _STEP * steps)
        if not np.isfinite(heights).all():
            return -floor, np.zeros(size)
        return -heights[0], (heights[0] - heights[1:]) / _STEP

    if not math.isfinite(floor):
        return Gaussian.at(start)
    slopes = int(min(_MOST_SLOPES, evaluations / (size + 1) - 4))
    top = fmin_l_bfgs_b(depth, start, pgtol=0.05, factr=1e10, maxfun=max(slopes, 1), maxls=8)[0]
    top = top.clip(-FARTHEST, FARTHEST)
    heights = log_height(top[:, None] + _CURVATURE_STEP * np.hstack([steps, -steps[:, 1:]]))
    bends = 2 * heights[0] - heights[1 : size + 1] - heights[size + 1 :]
    stds = np.nan_to_num(_CURVATURE_STEP / np.sqrt(bends), nan=1.0)
    narrow = np.flatnonzero((stds > 0) & (stds < _CLEARLY_NARROW))
    return Gaussian(top, 1.0 * (narrow[:, None] == np.arange(size)), stds[narrow])


def nearest_to_margin(integrand: NoiseIntegrand) -> Array | None:
    """The point nearest the origin where a margin is negative, if it is convex or nearly so."""
    point, planes = np.zeros(integrand.dimensions), []
    for _ in range(3 * _MOST_PLANES):
        margin, slope = _margin_and_slope(integrand, point)
        if margin <= 0:
            return point
        if slope is None:
            return None
        # Each plane lies a little too deep, so that the points come to be inside.
        planes.append(np.append(-slope, margin - slope @ point) / np.linalg.norm(slope))
        planes[-1][-1] += 0.02
        if (moved := _nearest_past(planes)) is None:
            return None
        point = moved
    return point


def _behind_edge(integrand: NoiseIntegrand, ends: Array, level: float) -> Gaussian:
    """Around the nearest point where |f| exceeds `level`, found by cutting planes.

    With one plane this is the Hasofer–Lind iteration. Keeping the planes finds corners too.
    """
    best: Array = ends[:, 1]
    planes: list[Array] = []
    for _ in range(_MOST_PLANES):
        if not integrand.affords(2 * len(best) / integrand.size):
            break
        if (normal := _normal(integrand, ends, level)) is None:
            break
        planes.append(np.append(normal, normal @ ends[:, 1]))
        if (point := _nearest_past(planes)) is None:
            break
        inside = np.abs(integrand.at(np.outer(point, _ALONG_A_RAY)).values) > level
        factor = _ALONG_A_RAY[inside.argmax()]
        if inside.any() and 1 < factor < 1.1:
            return _in_corner(point, planes)
        if inside.any():
            ends = _edge(integrand, 0 * point, point * factor, level)
            # An edge that curves towards the origin lies before its own planes.
            planes = planes if factor > 1 else []
        else:
            ends = _edge(integrand, point, best * 1.1, level)
        best = min(best, ends[:, 1], key=lambda each: each @ each)
    return _beyond(best)


def _nearest_past(planes: list[Array]) -> Array | None:
    """The shortest x with n·x ≥ c for each plane (n, c), by Lawson and Hanson's reduction."""
    from scipy.optimize import nnls

    matrix = np.array(planes).T
    wanted = np.eye(1, len(matrix), len(matrix) - 1)[0]
    residual = matrix @ nnls(matrix, wanted, maxiter=100 * len(planes))[0] - wanted
    # The last residual is -1/(1 + x·x).
    if residual[-1] > -(FARTHEST**-2):
        return None
    point: Array = -residual[:-1] / residual[-1]
    return point


def _edge(integrand: NoiseIntegrand, outer: Array, inner: Array, level: float) -> Array:
    """Two close points of a segment, as columns, between which |f| comes to exceed `level`."""
    for _ in range(4):
        points = outer[:, None] + np.outer(inner - outer, _CUTS)
        outside = np.flatnonzero(np.abs(integrand.at(points).values) <= level)
        last = outside[-1] if len(outside) else -1
        outer = points[:, last] if last >= 0 else outer
        inner = points[:, last + 1] if last + 1 < len(_CUTS) else inner
    return np.column_stack([outer, inner])


def _margin_and_slope(integrand: NoiseIntegrand, point: Array) -> tuple[float, Array | None]:
    steps = _STEP * np.eye(len(point), len(point) + 1, 1)
    margins = integrand.at(point[:, None] + steps).margins
    slope = (margins[1:] - margins[0]) / _STEP
    return margins[0], slope if 0 < np.linalg.norm(slope) < math.inf else None


def _normal(integrand: NoiseIntegrand, ends: Array, level: float) -> Array | None:
    """The inward unit normal of the edge that passes between `ends`."""
    inward, middle = ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    if not inward.any():
        return None
    inward /= np.linalg.norm(inward)
    if integrand.has_margin:
        outer, inner = integrand.at(ends).margins
        if outer >= 0 >= inner and (slope := _margin_and_slope(integrand, middle)[1]) is not None:
            unit: Array = -slope / np.linalg.norm(slope)
            return unit

    def is_inside(rows: Array, angles: Array) -> Array:
        steps = np.outer(inward, np.sin(angles))
        steps[rows, np.arange(len(rows))] += np.cos(angles)
        inside: Array = np.abs(integrand.at(middle[:, None] + _SIDESTEP * steps).values) > level
        return inside

    # With only hits to go by: how far each axis must be turned inward to run along the edge.
    rows = np.arange(len(middle))
    if len(unused := np.flatnonzero(middle == 0)) > 8:
        moves = np.zeros((len(middle), 3))
        moves[unused] = integrand.rng.standard_normal((len(unused), 3)) * 0.3
        sides = np.abs(integrand.at(np.hstack([end[:, None] + moves for end in ends.T])).values)
        if (sides[:3] <= level).all() and (sides[3:] > level).all():
            rows = np.flatnonzero(middle)
    quarter, cell = np.full(len(rows), math.pi / 2), math.pi / 2**_TURNS
    angles = last_where(lambda each: ~is_inside(rows, each), -quarter, quarter, _TURNS) + cell / 2
    normal = np.zeros(len(middle))
    normal[rows] = -np.tan(angles) * (np.abs(angles) > cell)
    return normal / np.linalg.norm(normal) if normal.any() else None
