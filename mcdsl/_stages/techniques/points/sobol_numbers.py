"""The direction numbers of scipy's Sobol sequence."""

from typing import Any

import numpy as np

from mcdsl._types import Array


def direction_numbers(dimensions: int, bits: int) -> Array:
    """Whole numbers of `bits` binary digits, of shape (direction, dimension)."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=bits)
    # The attribute is private. Working it out from the points takes seconds in 10⁴ dimensions.
    stored = getattr(engine, "_sv", ())
    if np.shape(stored) == (dimensions, bits):
        return np.array(stored, np.uint64).T
    return from_points(engine, bits)


def from_points(engine: Any, bits: int) -> Array:
    """The same numbers from the first points of an unscrambled engine, by Sobol's recurrence.

    A dimension whose polynomial has degree s and coefficients a, with a[s] = 1, has the odd numbers
    m[k] = m[k - s] ⊕ a[1]·2·m[k - 1] ⊕ ... ⊕ a[s]·2ˢ·m[k - s], and the directions m[k]/2^(k + 1).
    """
    degrees = _degrees(engine.d)
    odd = np.ones((bits, engine.d), np.int64)
    for k in range(int(degrees.max()) + 1):
        # In Gray-code order, point 2^(k + 1) - 1 is direction k alone.
        if skipped := 2 ** (k + 1) - 1 - engine.num_generated:
            engine.fast_forward(int(skipped))
        odd[k] = engine.random(1)[0] * 2 ** (k + 1)
    for degree in range(1, int(degrees.max()) + 1):
        odd[:, degrees == degree] = _continued(odd[:, degrees == degree], degree)
    numbers: Array = (odd << np.arange(bits - 1, -1, -1)[:, None]).astype(np.uint64)
    return numbers


def _degrees(dimensions: int) -> Array:
    """After the first, dimensions take the primitive polynomials by degree: φ(2ˢ - 1)/s of each."""
    degrees = [0]
    while len(degrees) < dimensions:
        degree = degrees[-1] + 1
        order = 2**degree - 1
        degrees += [degree] * (int((np.gcd(np.arange(order), order) == 1).sum()) // degree)
    return np.array(degrees[:dimensions])


def _continued(odd: Array, degree: int) -> Array:
    # The numbers are odd, so each step of the recurrence sets one more bit, which shows its a.
    coefficients, rest = [], odd[degree] ^ odd[0]
    for lag in range(1, degree + 1):
        coefficients.append(rest >> lag & 1)
        rest = rest ^ coefficients[-1] * odd[degree - lag] << lag
    for k in range(degree + 1, len(odd)):
        terms = [a * odd[k - lag] << lag for lag, a in enumerate(coefficients, 1)]
        odd[k] = np.bitwise_xor.reduce([odd[k - degree], *terms])
    return odd
