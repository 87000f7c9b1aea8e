"""Linear functions of many lognormal values, such as a long path's average, all in numpy."""

import math

import numpy as np

from mcdsl._exact import result
from mcdsl._exact.algebra.linear import LinearForms, Logarithms, starts_of
from mcdsl._exact.numbers import reals
from mcdsl._exact.numbers.reals import Real
from mcdsl._exact.numbers.recognise import exact_sum, roughly
from mcdsl._exact.quantity import Quantity
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, evaluate, leaf, ordered, substitute
from mcdsl._types import Array

_FEWEST_VALUES = 17
_WEIGHTS_AT_ONCE = 2**18
_HERMITE = np.polynomial.hermite_e.hermegauss(60)


def lognormal_mean(quantity: Quantity) -> Expectation | None:
    """None unless the node is linear in exponentials of linear forms, and uses many of them."""
    order = ordered([quantity.node])
    is_wide = any(each.size >= _FEWEST_VALUES for each in order if not each.is_constant)
    if not is_wide or any(law is not None for law in quantity.laws.values()):
        return None
    inner, logarithms = LinearForms(quantity.node, quantity.laws), Logarithms()
    lognormals = {}
    for node in order:
        if (logarithm := logarithms.of(node)) is not None and node not in inner.fixed:
            inner.read(logarithm)
            if logarithm in inner.affine:
                lognormals[node] = logarithm
    outermost = [each for each in ordered([quantity.node], lognormals) if each in lognormals]
    stand_ins = {each: leaf(f"value {k}", each.shape) for k, each in enumerate(outermost)}
    if all(each.size < _FEWEST_VALUES for each in (quantity.node, *outermost)):
        return None
    (root,) = substitute([quantity.node], stand_ins)
    outer = LinearForms(root, [*stand_ins.values(), *quantity.laws])
    if root not in outer.affine:
        return None
    means = {each: np.zeros((1, *each.shape)) for each in quantity.laws}
    for node, stand_in in stand_ins.items():
        means[stand_in] = _means(node, lognormals[node], inner, quantity).reshape(1, *node.shape)
    (value,) = evaluate([root], means)
    if not np.isfinite(value).all():
        return None

    def numbers() -> list[Real]:
        if root.size == 1 and len(stand_ins) == 1:
            (stand_in,) = stand_ins.values()
            terms = (
                outer.weights(root, np.zeros(1, int))[0, : stand_in.size] * means[stand_in].ravel()
            )
            series = _geometric_series(terms)
            if series is not None:
                series += exact_sum(outer.offset(root).item())
                if math.isclose(series.value, value.item(), rel_tol=1e-13):
                    return [series]
        return [exact_sum(each) for each in value.ravel()]

    return result.symbolic(numbers, root.shape, result.shaped(value, root.shape))


def _means(node: Node, logarithm: Node, forms: LinearForms, quantity: Quantity) -> Array:
    """exp(m + v/2) for each value; NaN unless probes confirm the weights, and Gauss the rule."""
    probes = {each: quantity.probes[each][:2] for each in starts_of(quantity.laws)}
    normals = np.hstack([probe.reshape(2, -1) for probe in probes.values()])
    centres = forms.offset(logarithm).ravel()
    variances, sums = np.empty(node.size), np.empty((2, node.size))
    widest = max(each.size for each in ordered([logarithm], forms.fixed) if each in forms.affine)
    step = max(_WEIGHTS_AT_ONCE // widest, 1)
    for start in range(0, node.size, step):
        places = np.arange(start, min(start + step, node.size))
        weights = forms.weights(logarithm, places)
        variances[places] = np.square(weights).sum(axis=1)
        sums[:, places] = np.einsum("pj,ij->pi", normals, weights)
    (wanted,) = evaluate([node], probes)
    nodes, masses = _HERMITE
    factors = (np.exp(np.sqrt(variances)[:, None] * nodes) * masses).sum(axis=1) / masses.sum()
    if not (
        np.allclose(np.exp(sums + centres), wanted.reshape(2, -1), rtol=1e-8, atol=0)
        and np.allclose(factors, np.exp(variances / 2), rtol=1e-9, atol=0)
    ):
        return np.full(node.size, np.nan)
    return np.exp(centres + variances / 2)


def _geometric_series(terms: Array) -> Real | None:
    if not (terms > 0).all():
        return None
    rate = math.log(terms[-1] / terms[0]) / (len(terms) - 1)
    if abs(rate) < 1e-15:
        return None
    growth = roughly(rate * len(terms))
    step = growth / len(terms)
    # A path's first value is one step on from a round number.
    return roughly(terms[0] * math.exp(-rate)) * (reals.exp(growth) - 1) / (1 - reals.exp(-step))
