"""The sum of a random number of draws."""

import functools
import math
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node, Op, cost, has_opaque, leaf, leaves, substitute
from mcdsl._graph.ops import full
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.adapters.ancestry import ancestors
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.closed_form import Exponential
from mcdsl._laws.builtin.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Gamma
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.dependent.families import parameters_of
from mcdsl._laws.dependent.hierarchy import Drawing, GraphLaw
from mcdsl._laws.dependent.quantiles import required
from mcdsl._laws.dependent.random_sum import (
    MOST_TERMS,
    NORMALS,
    RandomSum,
    chunks,
    has_light_tail,
    run_sums,
)
from mcdsl._laws.dependent.scope import Scope
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.dependent.shapes import affine, combined
from mcdsl._laws.dependent.solvers import GAMMA_ERROR
from mcdsl._laws.mixed import Mixed, changed, is_random, may_be_batch, parts_of, stretched
from mcdsl._laws.parameters import Rule, numeric
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.scalar import Affine, ScalarLaw
from mcdsl._types import Array, Function
from mcdsl._values import value_class

_CHUNK = 2**15
_NANOSECONDS_FOR_KNOTS, _NANOSECONDS_FOR_A_TERM = 2500.0, 25.0
_NANOSECONDS_TO_SAMPLE_A_TERM, _COUNTS_TO_AVERAGE = 10.0, 256
_MOST_NANOSECONDS = 2e8
_WHOLE: Rule = (lambda n: (n >= 0) & (n < np.inf) & (n == np.floor(n)), "a whole number, 0 or more")
_COUNT: Rule = (
    lambda n: _WHOLE[0](n) & (n <= MOST_TERMS),
    f"a whole number from 0 to {MOST_TERMS:,}",
)


@value_class
class Compound(GraphLaw):
    """The sum of `count` many independent draws of `law`, and 0 where there are none.

    `count` is a law of whole numbers, or one such number, and is independent of the terms. No
    count is cut short, and memory does not grow with it.

    >>> from mcdsl import LogNormal, Poisson, Sample
    >>> claims = Compound(Poisson(10), LogNormal(0, 0.5))
    >>> round(Sample(claims).run(n=1e6, seed=1).value, 1)
    11.3
    """

    count: Any
    law: Any

    def __attrs_post_init__(self) -> None:
        # The terms are copies of their law, which another input may well have too.
        object.__setattr__(self, "_ancestors", ancestors(self.count) + ancestors(self.law)[1:])
        object.__setattr__(self, "law", as_law(self.law, "Compound"))
        if may_be_batch(self.count):
            return
        if is_random(self.count):
            object.__setattr__(self, "count", as_law(self.count, "Compound: count"))
        if self._symbols():
            return
        count = self.count
        if not isinstance(count, Law):
            is_sound = not np.ndim(numeric(count, "Compound: count", _WHOLE))
        elif isinstance(count, ScalarLaw):
            is_sound = count.discrete and not count.draw_shape and count.support[0] >= 0
        else:
            return
        if not is_sound:
            raise ArgumentError(
                f"Compound: count must give one whole number, 0 or more, and {count!r} does not. "
                "The count comes first, as in Compound(Poisson(3), Exponential())."
            )

    @functools.cached_property
    def _has_closed_form(self) -> bool:
        return _adds_up(self.law)

    @functools.cached_property
    def _drawing(self) -> Drawing:
        """Where the terms have no base noise, one of them stands in for the sum."""
        self.require_bound()
        term = Drawing.of(self.law, "a term")
        if term.width is None and term.node.dtype.kind in "if":
            return term
        return Drawing.of(Mixed(Compound, {"count": self.count, "law": self.law}), repr(self))

    @functools.cached_property
    def _sampler_cost(self) -> float:
        if self._has_closed_form:
            return super()._sampler_cost
        is_law = isinstance(self.count, Law)
        terms = self.count.sample(fixed_rng(), _COUNTS_TO_AVERAGE).mean() if is_law else self.count
        return super()._sampler_cost + float(terms) * _NANOSECONDS_TO_SAMPLE_A_TERM

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if self._has_closed_form:
            return super().sample(rng, n)
        is_law = isinstance(self.count, Law)
        counts = self.count.sample(rng, n) if is_law else np.full(n, float(self.count))
        counts = required(counts, _COUNT, f"In {self!r}, count").astype(np.int64)
        node, rows = self._drawing.node, np.flatnonzero(counts)
        sums = np.zeros((n, *node.shape))
        for _, part, held in chunks(counts[rows], max(_CHUNK // node.size, 1)):
            sums[rows[part]] += run_sums(self.law.sample(rng, int(held.sum())), held)
        return sums.astype(node.dtype, copy=False)

    @staticmethod
    def _drawn(scope: Scope, call: Mixed) -> Node:
        law = call.arguments["law"]
        count = scope.parameter(call, "count", _WHOLE if _adds_up(law) else _COUNT)
        if np.shape(count):
            raise ArgumentError(f"Compound: count must be one number, not of shape {count.shape}.")
        return (_in_closed_form if _adds_up(law) else _term_by_term)(scope, count, law)


def _as_call(law: Law) -> Mixed | None:
    if isinstance(law, Affine):
        return stretched(law._inner, law.factor, law.shift)
    if type(law) in _SUMS:
        return Mixed(type(law), {e: getattr(law, e) for e in (*law._rules, "size")})  # type: ignore[attr-defined]
    return law if isinstance(law, Mixed) else None


def _adds_up(law: Law) -> bool:
    """Whether a sum of its draws has a law of the same family."""
    if (call := _as_call(law)) is None:
        return False
    if call.kind is None:
        inner = call.arguments["law"]
        is_alike = not any(np.shape(call.arguments[each]) for each in ("factor", "shift"))
        return is_alike and _adds_up(inner)
    # Each term would draw such a parameter afresh.
    return call.kind in _SUMS and not any(isinstance(each, Law) for each in parts_of(call))


def _in_closed_form(scope: Scope, count: Any, law: Law) -> Node:
    call: Any = _as_call(law)
    if call.kind is None:
        factor, shift = (
            each if type(each := call.arguments[name]) is int else scope.parameter(call, name)
            for name in ("factor", "shift")
        )
        total = _in_closed_form(scope, count, call.arguments["law"])
        return affine(total, factor, _times(count, shift))
    given, shape = parameters_of(scope, call)
    kind, *arguments = _SUMS[call.kind](count, *given)
    if not any(isinstance(each, Node) for each in arguments):
        node = scope.root(kind(*arguments, size=shape or None))
    else:
        node = scope.drawn(Mixed.of(kind, *arguments, size=shape or None))
    return combined(lambda x, n: x * (n > 0), node, count) if kind is Gamma else node


def _times(count: Any, number: Any, change: Function = lambda n: n) -> Any:
    if type(number) in (int, float) and not number:
        return 0
    if isinstance(count, Node) or isinstance(number, Node):
        return combined(lambda n, x: change(n) * x, count, number)
    return change(count) * number


def _gamma(count: Any, shape: Any, scale: Any) -> tuple[Any, ...]:
    return Gamma, _times(count, shape, lambda n: np.maximum(n, 1.0)), scale


_SUMS: dict[Any, Function] = {
    Normal: lambda n, mean, std: (Normal, _times(n, mean), _times(n, std, np.sqrt)),
    Exponential: lambda n, rate: _gamma(n, 1.0, _times(rate, 1.0, np.reciprocal)),
    Gamma: _gamma,
    Poisson: lambda n, rate: (Poisson, _times(n, rate)),
    Bernoulli: lambda n, p: (Binomial, n, p),
    Binomial: lambda n, trials, p: (Binomial, _times(n, trials), p),
}


def _term_by_term(scope: Scope, count: Any, law: Law) -> Node:
    outer = list(dict.fromkeys(each for each in parts_of(law) if isinstance(each, Node)))
    shared = {e: leaf(f"shared{k}", e.shape, e.dtype, "term") for k, e in enumerate(outer)}
    law = changed(law, lambda each: shared[each] if isinstance(each, Node) else each)
    stood_for = {new: old for old, new in shared.items()}
    term = Drawing.of(law, f"a term of {scope.name}", outer=scope, shared=stood_for)
    if term.node.dtype.kind not in "biuf":
        raise ArgumentError(f"Compound adds up numbers, and {law!r} gives text or objects.")
    dtype = np.float64 if term.node.dtype.kind == "f" else np.int64
    if term.width is None:
        raise ArgumentError(
            "Compound: with parameters from other inputs, the terms must be transforms of base "
            f"noise, and {law!r} is none. Give it by its quantile function (InverseCDF)."
        )
    row = leaf("noise", (term.width,), role="term")
    own = []
    for each in term.requirements:
        if set(leaves([each.node])) <= set(shared.values()):
            (node,) = substitute([each.node], stood_for)
            scope.requirements.append(evolve(each, node=node))
        else:
            own.append(each)
    guarded = evolve(term, requirements=own).guarded()
    graphs = [term.over(row, guarded), term.over(row, guarded, _from_uniform)]
    typical = float(np.mean(scope.examples(count))) if isinstance(count, Node) else count
    each_draw = _NANOSECONDS_FOR_KNOTS + typical * (_NANOSECONDS_FOR_A_TERM + cost(graphs[1:]))
    examples = dict(zip(stood_for, scope.inputs(outer).seen.probes, strict=True)) if outer else {}
    is_light = has_light_tail(graphs[0], row, examples)
    op = Op(
        "opaque" if has_opaque(graphs) else "random_sum",
        RandomSum(row, list(shared.values()), graphs[0], graphs[1], is_light),
        "fresh",
        each_draw / max(NORMALS, term.node.size),
        identity=(graphs[0].key, is_light),
        most_draws=max(int(_MOST_NANOSECONDS / each_draw), 16),
    )
    error = GAMMA_ERROR + term.inexactness * math.sqrt(typical + 1)
    normals = scope.root(Scores((NORMALS,), error, True, term.caveats, law))
    counts = count if isinstance(count, Node) else full(normals, count)
    return Node(op, [counts, normals, *outer], {}, term.node.shape, dtype)


def _from_uniform(law: Any) -> Function:
    from scipy.special import ndtri

    return law.transform if law.noise.kind == "uniform" else lambda u: law.transform(ndtri(u))
