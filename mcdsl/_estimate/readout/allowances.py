"""Widening an interval for an error that the sample variance does not show."""

import numpy as np

from mcdsl._types import Array

TOLERATED_BIAS = 0.5
"""In standard errors. A larger bias is too roughly known to allow for, and is a doubt."""

# At these, a count is missed in about 5% of runs at worst, whatever its mean. Replicates need less,
# since their count is a binomial one and Student's quantile is larger.
_GRAINS, _GRAINS_OF_REPLICATES = 3.2, 2.5
_USUAL_QUANTILE = 2.0


def for_grain(stderr: Array, grain: Array, replicated: bool) -> tuple[Array, Array]:
    """The standard error and the allowance, where the estimate moves in steps of `grain`.

    The steps are a count of rare units, whose variance cannot be read from a count of 0 or 1.
    """
    stderr = np.maximum(stderr, grain)
    reach, grains = _USUAL_QUANTILE * stderr, _GRAINS_OF_REPLICATES if replicated else _GRAINS
    return stderr, np.where(grain > 0, np.nan_to_num(np.hypot(reach, grains * grain) - reach), 0)


def for_bias(stderr: Array, bias: Array) -> Array:
    """What keeps the coverage: about the bias if that is large, and its square's order if small."""
    size = np.abs(bias)
    allowance: Array = size * np.nan_to_num(size / (size + stderr / 2))
    return allowance


def for_variance(stderr: Array, truer: Array) -> Array:
    allowance: Array = np.nan_to_num(_USUAL_QUANTILE * (truer - stderr))
    return allowance
