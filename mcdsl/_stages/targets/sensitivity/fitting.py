"""Fitting a sparse sum of products of orthonormal functions to pilot draws."""

import math
from collections.abc import Mapping

import numpy as np
from attrs import field, frozen

from mcdsl._types import Array, Json

Term = tuple[tuple[int, int], ...]
"""A product: its coordinates in rising order, each with the place of a function in its basis."""

Tables = Mapping[int, Mapping[int, Array]]
"""For each coordinate, the values of functions of its basis."""

_MOST_TERMS, _DRAWS_FOR_EACH_TERM = 96, 5
_MOST_COORDINATES_IN_A_TERM = 4
_ROUNDS = 8
_MOST_COMPONENTS = 3
_LEAST_SHARE_LEFT_OUT = 0.1
_NEGLIGIBLE_SHARE = 0.005
_TAME_KURTOSIS = 6


def _as_terms(given: Json) -> list[Term]:
    return [tuple((coordinate, place) for coordinate, place in term) for term in given]


def _as_array(given: Json) -> Array:
    return np.array(given, float)


@frozen(eq=False)
class Fit:
    """A sum of terms for each output.

    Attributes:
        means: the constant of each sum.
        coefficients: a row for each term and a column for each output.
        left: the share of each output's variance that its sum leaves on fresh draws.
    """

    terms: list[Term] = field(converter=_as_terms)
    means: Array = field(converter=_as_array)
    coefficients: Array = field(converter=_as_array)
    left: Array = field(converter=_as_array)

    def as_json(self) -> Json:
        arrays = {name: getattr(self, name).tolist() for name in ("means", "coefficients", "left")}
        return {"terms": [list(map(list, term)) for term in self.terms], **arrays}


def value_of(term: Term, tables: Tables) -> Array:
    (coordinate, degree), *others = term
    value = tables[coordinate][degree]
    for coordinate, degree in others:
        value = value * tables[coordinate][degree]
    return value


def fitted(tables: Tables, outputs: Array) -> Fit:
    centre = outputs.mean(axis=0)
    size = np.abs(outputs - centre).max(axis=0)
    standard = (outputs - centre) / np.where(size > 0, size, 1)
    size *= (spread := standard.std(axis=0))
    standard /= np.where(spread > 0, spread, 1)
    terms, basis = _selected(tables, standard)
    orthonormal, triangle = np.linalg.qr(basis)
    coefficients = np.linalg.lstsq(triangle, orthonormal.T @ standard)[0]
    freedom = np.maximum(1 - np.square(orthonormal).sum(axis=1, keepdims=True), 1e-6)
    surprises = (standard - basis @ coefficients) / freedom
    second, fourth = (np.mean(surprises**power, axis=0) for power in (2, 4))
    # What a good fit leaves lies in a few far draws, which gives no honest interval. So enough of
    # the fit is left out too for the ordinary draws to carry the variance.
    left_out = np.sqrt(np.maximum(np.sqrt(fourth / _TAME_KURTOSIS) - second, 0))
    left_out = np.clip(left_out, _LEAST_SHARE_LEFT_OUT, 1)
    left = np.minimum(second + left_out**2, 1)
    kept = coefficients[1:] * size * (1 - left_out) * (left < 1)
    return Fit(terms, centre + coefficients[0] * size, kept, left)


def _selected(tables: Tables, outputs: Array) -> tuple[list[Term], Array]:
    """Adds, round by round, the terms that clearly follow what is left. It gives their values."""
    draws = len(outputs)
    singles = [(place, degree) for place, each in tables.items() for degree in each]
    factors = np.array([tables[place][degree] for place, degree in singles]).T
    linear: list[Term] = [((place, 1),) for place, each in tables.items() if each]
    most = min(_MOST_TERMS, draws // _DRAWS_FOR_EACH_TERM)
    terms: list[Term] = []
    basis, left = np.ones((draws, 1)), outputs
    for _ in range(_ROUNDS):
        # A product may matter though no factor of it does, so linear terms are always tried.
        parents = list(dict.fromkeys([(), *terms, *linear]))
        values = np.array([value_of(each, tables) if each else basis[:, 0] for each in parents])
        scores = _scores(values, factors, left)
        threshold = np.full(len(parents), 2 * math.log(scores.size))
        threshold[0] = 2 * math.log(len(singles)) + 2
        rows, columns = np.nonzero(scores > threshold[:, None])
        added: dict[Term, None] = {}
        for at in np.argsort(-scores[rows, columns], kind="stable"):
            term = tuple(sorted([*parents[rows[at]], singles[columns[at]]]))
            if len(dict(term)) == len(term) <= _MOST_COORDINATES_IN_A_TERM and term not in terms:
                added[term] = None
        if not (new := list(added)[: most - len(terms)]):
            break
        terms += new
        basis = np.column_stack([basis, *(value_of(each, tables) for each in new)])
        left = outputs - basis @ np.linalg.lstsq(basis, outputs)[0]
        if left.std(axis=0).max() < _NEGLIGIBLE_SHARE:
            break
    return terms, basis


def _scores(parents: Array, factors: Array, left: Array) -> Array:
    """The squared t-statistic of each product with what is left, which no one draw can raise."""
    components = np.linalg.svd(left, full_matrices=False)[0].T[:_MOST_COMPONENTS]
    scores, squares = np.zeros((len(parents), factors.shape[1])), np.square(factors)
    for component in components:
        weighted = parents * component
        variances = np.maximum(np.square(weighted) @ squares, 1e-300)
        scores = np.maximum(scores, np.square(weighted @ factors) / variances)
    return scores
