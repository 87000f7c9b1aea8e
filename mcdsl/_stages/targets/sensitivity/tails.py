"""Judging by its inputs the tails of a function that is too costly to probe."""

import numpy as np

from mcdsl._graph.node import has_opaque, leaves
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._plan.plan import Plan

_DRAWS, _WIDEST = 2**14, 64
# An exponential law has a kurtosis of 9, and LogNormal(0, 0.7) one of 21.
_WILD_KURTOSIS = 20
_CARRIERS_WANTED = 25


@np.errstate(all="ignore")
def units_for_tails(plan: Plan) -> dict[str, int]:
    """For each input whose variance lies in rare values, how many units would meet enough."""
    if not has_opaque(nodes := plan.integrand.nodes):
        return {}
    needs = {}
    for each in leaves(nodes):
        law = plan.inputs.laws.get(each)
        if isinstance(law, ScalarLaw) and each.size <= _WIDEST:
            draws = np.asarray(law.sample(fixed_rng(), _DRAWS), float).reshape(_DRAWS, -1)
            squares = np.square((draws - draws.mean(axis=0)) / draws.std(axis=0))
            kurtosis = np.nan_to_num(np.square(squares).mean(axis=0)).max()
            if kurtosis > _WILD_KURTOSIS:
                needs[each.params["name"]] = int(_CARRIERS_WANTED * kurtosis)
    return needs
