"""`Choice` and `MultivariateNormal`, given parameters that may be nodes."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node, constant
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.dependent.shapes import affine, combined
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal
from mcdsl._laws.mixed import Mixed, is_random, parts_of
from mcdsl._laws.parameters import PROBABILITY, Rule, size_shape
from mcdsl._types import Function

if TYPE_CHECKING:
    from mcdsl._laws.dependent.scope import Scope

_SLACK = 1e-8
_ONE: Rule = (lambda total: np.abs(total - 1) <= _SLACK, "1")
_NOTHING: Rule = (lambda gap: gap <= _SLACK, "0, as it is where cov is symmetric and semidefinite")
_NULL_PIVOT = 1e-12


def _choice(scope: Scope, law: Mixed) -> Node:
    given = law.arguments
    if not given["replace"]:
        raise ArgumentError(
            "Choice: with replace=False, values and p must be the same for every draw."
        )
    picks = size_shape(given["size"], "Choice") or ()
    if not is_random(given["values"]):
        table = constant(Choice(given["values"]).outcomes)
        return make("lookup", _places(scope, law, table.shape[0], picks), table)
    if picks and any(isinstance(each, Law) for each in parts_of(given["values"])):
        raise ArgumentError("Choice among laws makes one pick. Give size= to an input for each.")
    values = scope.parameter(law, "values")
    if not values.shape:
        raise ArgumentError("Choice: values must be a list, as in Choice([law_a, law_b], p).")
    places = _places(scope, law, values.shape[0], picks)
    places = make("reshape", places, shape=(*picks, *[1] * (len(values.shape) - 1)))
    rows = [make("index", values, key=(slice(None), k)) for k in range(values.shape[0])]
    return combined(_picked, places, *rows)


def _picked(places: Any, *rows: Any) -> Any:
    picked = rows[0]
    for place, row in enumerate(rows):
        picked = np.where(places == place, row, picked)
    return picked


def _places(scope: Scope, law: Mixed, count: int, picks: tuple[int, ...]) -> Node:
    if not is_random(law.arguments["p"]):
        return scope.root(Choice(range(count), law.arguments["p"], picks or None))
    p = scope.parameter(law, "p", PROBABILITY)
    if p.shape != (count,):
        raise ArgumentError(f"Choice: p has shape {p.shape}; give one for each of {count} values.")
    scope.require(make("sum", p, axis=1), _ONE, "Choice: the sum of p")
    score = make("reshape", scope.root(Scores(picks, jumps=True)), shape=(*picks, 1))
    return combined(_place, score, p)


def _place(score: Any, p: Any) -> Any:
    """Masses are summed from the nearer end, so that both tails keep their digits."""
    from scipy.special import ndtr

    tail = ndtr(-np.abs(score))
    below, above = np.cumsum(p, axis=-1), np.cumsum(p[..., ::-1], axis=-1)
    passed = ((score < 0) & (below[..., :-1] < tail)) | ((score >= 0) & (above[..., :-1] > tail))
    return passed.astype(np.int64).sum(axis=-1)


def _multivariate_normal(scope: Scope, law: Mixed) -> Node:
    mean, cov = scope.parameter(law, "mean"), scope.parameter(law, "cov")
    if isinstance(cov, Node):
        if len(cov.shape) != 2 or cov.shape[0] != cov.shape[1]:
            raise ArgumentError(
                f"MultivariateNormal: cov must be square, not of shape {cov.shape}."
            )
        noise = scope.root(Normal(size=cov.shape[0]))
        centred, gap = (build(functools.partial(_correlated, k), cov, noise) for k in range(2))
        scope.require(gap, _NOTHING, "MultivariateNormal: what its Cholesky factor leaves of cov")
    else:
        centred = scope.root(MultivariateNormal(0, cov))
    if np.shape(mean) not in ((), centred.shape):
        raise ArgumentError("MultivariateNormal: give one mean for each row of cov.")
    return affine(centred, 1, mean)


def _correlated(result: int, cov: Any, noise: Any) -> Any:
    """Cholesky's factor times the noise, or else the largest share of cov that it leaves."""
    size, left, x = noise.shape[1], cov, 0.0
    for k in range(size):
        pivot = left[:, k, k]
        inverse_root = np.where(pivot > cov[:, k, k] * _NULL_PIVOT, 1 / np.sqrt(np.abs(pivot)), 0.0)
        column = left[:, :, k] * inverse_root[:, None]
        left, x = left - column[:, :, None] * column[:, None, :], column * noise[:, k : k + 1] + x
    std = np.sqrt(np.stack([np.abs(cov[:, k, k]) for k in range(size)], axis=1)) + 1e-150
    return (x, (np.abs(left) / (std[:, :, None] * std[:, None, :])).max(axis=(1, 2)))[result]


RULES: dict[Any, Function] = {Choice: _choice, MultivariateNormal: _multivariate_normal}
