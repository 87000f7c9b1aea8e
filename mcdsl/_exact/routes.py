"""The routes to a mean, in the order in which they are tried."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from mcdsl._exact import cache, result
from mcdsl._exact.algebra.expansion import Expansion
from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.algebra.terms import Sum
from mcdsl._exact.errors import (
    Budget,
    DivergenceError,
    NoMeanError,
    OutOfReachError,
    UnderivedError,
)
from mcdsl._exact.marginals import reads_a_wide_copula, untied
from mcdsl._exact.numbers.recognise import exact_sum
from mcdsl._exact.quadrature import numeric
from mcdsl._exact.quadrature.axes import Atoms
from mcdsl._exact.quantity import Quantity
from mcdsl._exact.rules.lognormal_sums import lognormal_mean
from mcdsl._exact.rules.term_means import Rules
from mcdsl._exact.witness import Witness
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, leaves
from mcdsl._laws.inputs import Inputs

Effort = Literal["rules", "quick", "full"]
"""The rules alone; those and quadrature in one dimension; or every route."""

_STEPS = {"rules": 1_500, "quick": 20_000, "full": 150_000}
_STEPS_FOR_EACH_VALUE = 100
_MOST_VALUES_TO_CONFIRM = 8
_FEW_ATOMS = 4096
_PRECISE = 1e-9


def derive(
    node: Node,
    inputs: Inputs,
    label: str,
    effort: Effort = "full",
    advice: str = "If you know the mean, give it with mean=.",
) -> Expectation:
    try:
        return mean_of(node, inputs, label, effort)
    except DivergenceError as reason:
        raise NoMeanError(
            f"{label} has no mean: {reason}. Use a function whose mean is finite, for instance "
            "by bounding this one with np.clip."
        ) from None
    except OutOfReachError as reason:
        raise UnderivedError(
            f"{label}: its mean could not be derived, because {reason}. {advice}"
        ) from None


def has_no_mean(node: Node, inputs: Inputs, effort: Effort) -> bool:
    """Whether the routes show that there is none."""
    try:
        mean_of(node, inputs, "a function", effort, confirm=False)
    except (DivergenceError, OutOfReachError) as reason:
        return isinstance(reason, DivergenceError)
    return False


def is_well_sampled(node: Node, inputs: Inputs) -> bool:
    """Whether plain draws meet every branch and tail of `node`, and so can confirm its mean."""

    @np.errstate(all="ignore")
    def find() -> bool:
        return Witness(node, inputs.laws).is_well_sampled

    return cache.remembered(cache.key_of([node], inputs.laws, "a function"), "sampled", find)


def mean_of(
    node: Node, inputs: Inputs, label: str, effort: Effort, confirm: bool = True
) -> Expectation:
    if any(each not in inputs.laws for each in leaves([node])):
        raise OutOfReachError("observed data has no law")
    if node.dtype.kind not in "biuf":
        raise OutOfReachError("its values are not real numbers")
    node, laws = untied(node, inputs)
    if effort == "full" and reads_a_wide_copula(node, inputs):
        effort = "quick"

    def find() -> Expectation:
        with guarded():
            quantity = Quantity.of(node, laws, label).without_overflow()
            if not confirm:
                return by_first_route(quantity, effort)
            return by_first_route(quantity, effort, Witness(node, laws).confirmed)

    return cache.remembered(cache.key_of([node], laws, label), (effort, confirm), find)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise OutOfReachError("its formula is nested too deeply") from None
    except (OverflowError, np.linalg.LinAlgError):
        raise OutOfReachError("its formula holds numbers that are too large") from None


def budget_for(node: Node, effort: Effort) -> Budget:
    return Budget(_STEPS[effort] + _STEPS_FOR_EACH_VALUE * min(node.size, 2000))


def by_first_route(
    quantity: Quantity,
    effort: Effort,
    confirmed: Callable[[Expectation], Expectation] = lambda mean: mean,
) -> Expectation:
    """A mean that is not `confirmed` is dropped for the next route's."""
    expansions: list[list[Sum]] = []
    try:
        with guarded():
            return confirmed(lognormal_mean(quantity) or _by_rules(quantity, effort, expansions))
    except OutOfReachError as error:
        reason = error
    with contextlib.suppress(OutOfReachError):
        return confirmed(_by_enumeration(quantity, effort))
    if effort == "rules":
        raise reason
    most = 1 if effort == "quick" else numeric.MOST_DIMENSIONS
    # Term by term first, where that saves a dimension.
    for sums in expansions if quantity.dimensions > 1 else ():
        try:
            dimensions = min(most, quantity.dimensions - 1)
            return confirmed(_term_by_term(quantity, sums, effort, dimensions))
        except OutOfReachError as error:
            reason = error
    try:
        axes = numeric.graph_axes(quantity)
        if numeric.continuous(axes) > most:
            raise OutOfReachError(
                f"quadrature cannot cover its {numeric.continuous(axes)} dimensions"
            )
    except OutOfReachError as error:
        raise OutOfReachError(
            str(reason)
            if "quadrature" in str(reason) or str(reason) == str(error)
            else f"{reason}, and {error}"
        ) from None
    points = numeric.MOST_POINTS if effort == "full" else numeric.QUICK_POINTS
    integral = numeric.trusted(numeric.of_graph(quantity, axes, points))
    if quantity.is_opaque and not integral.mass.all():
        raise OutOfReachError("it cannot be traced, and was zero wherever quadrature looked")
    shape = quantity.node.shape
    value, bound = (result.shaped(each, shape) for each in (integral.value, integral.error))
    number = confirmed(Expectation(value, None, "numeric", bound))
    if effort != "full" or not expansions or quantity.dimensions > 1 or shape:
        return number
    write = functools.partial(_by_sympy, expansions[0][0], integral)
    if bound <= _PRECISE * integral.mass[0]:
        # The number is then the same whether or not sympy finds a formula in time.
        return result.Deferred.of(value, bound, None, write)
    formula = write()
    if formula is None:
        return number
    return Expectation(complex(formula.evalf(30)).real, formula, "symbolic")


def _by_rules(quantity: Quantity, effort: Effort, expansions: list[list[Sum]]) -> Expectation:
    """Expansions that were found faithful are added to `expansions`, for the later routes."""
    for merge in (True, False):
        algebra = Algebra(budget_for(quantity.node, effort))
        expansion = Expansion(quantity, algebra, merge)
        rules = Rules(algebra)
        try:
            if effort == "rules" and quantity.node.size > 1:
                _try_one_value(expansion, rules)
            sums = expansion.sums()
            expansion.require_faithful(sums)
            expansions.append(sums)
            numbers = [rules.of_sum(each).number for each in sums]
            found = result.symbolic(numbers.copy, quantity.node.shape)
        except OutOfReachError:
            if expansion.statistics is None or not expansion.statistics.made:
                raise
            continue
        break
    if (
        effort == "full"
        and quantity.dimensions == 1
        and quantity.node.size <= _MOST_VALUES_TO_CONFIRM
    ):
        _confirm_whole(quantity, found.value)
    return found


def _try_one_value(expansion: Expansion, rules: Rules) -> None:
    """Find out on the budget of one value whether the rules will fail on many."""
    budget = expansion.algebra.budget
    kept, budget.left = budget.left, _STEPS["rules"]
    with contextlib.suppress(DivergenceError):
        rules.of_sum(expansion.at((expansion.root, expansion.root.size - 1)))
    budget.left = kept


def _confirm_whole(quantity: Quantity, value: Any) -> None:
    """Beyond the checks of each term, one on the whole graph."""
    try:
        integral = numeric.trusted(
            numeric.of_graph(quantity, numeric.graph_axes(quantity), numeric.QUICK_POINTS)
        )
    except (OutOfReachError, DivergenceError):
        return
    if not numeric.confirms(integral, np.ravel(value), 1e-6):
        raise OutOfReachError("quadrature does not confirm its formula")


def _by_enumeration(quantity: Quantity, effort: Effort) -> Expectation:
    """A finite sum, with each value computed just as a run would compute it."""
    if not quantity.is_finite:
        raise OutOfReachError
    axes = numeric.graph_axes(quantity)
    if not all(isinstance(axis, Atoms) and not axis.open_ends for axis in axes):
        raise OutOfReachError
    integral = numeric.of_graph(
        quantity, axes, numeric.MOST_POINTS if effort == "full" else _FEW_ATOMS
    )
    if integral.undefined.any():
        raise DivergenceError(
            f"it is NaN or infinite with probability {integral.undefined.max():.2g}"
        )
    shape = quantity.node.shape
    values = np.where(np.abs(integral.value) > 1e-15 * integral.mass, integral.value, 0.0)
    return result.symbolic(
        lambda: list(map(exact_sum, values)), shape, result.shaped(values, shape)
    )


def _term_by_term(
    quantity: Quantity, sums: list[Sum], effort: Effort, dimensions: int
) -> Expectation:
    rules = Rules(Algebra(budget_for(quantity.node, effort)), dimensions)
    means = [rules.of_sum(each) for each in sums]
    shape = quantity.node.shape
    value = result.values_of([mean.number for mean in means], shape)
    return Expectation(value, None, "numeric", result.shaped([m.error or 0 for m in means], shape))


def _by_sympy(x: Sum, integral: Any) -> Any:
    from mcdsl._exact.rules.by_sympy import closed_form

    return closed_form(x, lambda value: numeric.confirms(integral, value, 1e-11))
