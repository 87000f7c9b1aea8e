"""What the functions share: polynomials, exact sums and products, and the bits of a double."""

from collections.abc import Sequence

from mcdsl._graph.backends.native.values import INT, REAL, WORD, Value, fma

ROUNDER = 1.5 * 2**52
"""Adding it rounds a double to a whole number, and leaves that number in the last bits."""

_LONGEST_IN_ONE_CHAIN = 13

TINY = 2.0**-1022
LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)
"""As a sum of two doubles."""


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """A long one's even and odd terms are summed side by side, which halves the wait."""
    if len(coefficients) <= _LONGEST_IN_ONE_CHAIN:
        return horner(x, coefficients)
    square = x * x
    higher = fma(horner(square, coefficients[2::2]), x, horner(square, coefficients[1::2]))
    return fma(higher, x, coefficients[0])


def exact_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    """The rounded product, and what the rounding lost."""
    product = a * b
    return product, fma(a, b, -product)


def exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """The rounded sum, and what the rounding lost. `larger` may also be 0."""
    total = larger + smaller
    return total, smaller - (total - larger)


def power_of_two(exponent: Value) -> Value:
    """Only the last 12 bits of the integer are read."""
    return ((exponent + 1023) << 52).view(REAL)


def small_to_real(number: Value) -> Value:
    """An integer from 0 up to 2^52 as a double. AVX2 has no instruction for it."""
    return (number | (1075 << 52)).view(REAL) - 2.0**52


def small_to_integer(whole: Value) -> Value:
    """A whole double of a size below 2^51 as an integer."""
    return (whole + ROUNDER).view(INT) - whole.like(ROUNDER).view(INT)


def flipped(x: Value, sign: Value) -> Value:
    """`x`, negated where the integer `sign` has its top bit set."""
    return (x.view(WORD) ^ (sign & (1 << 63))).view(REAL)
