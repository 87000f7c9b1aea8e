"""Fits the polynomials of the vector functions.

`python -m tests.native.fit` prints mcdsl/_graph/backends/native/functions/coefficients.py. Each is
the interpolant at Chebyshev points of the least degree that is within its tolerance.
"""

import mpmath as mp

HALF_LOG_2 = mp.log(2) / 2 * mp.mpf("1.001")
LARGEST_S = (3 - 2 * mp.sqrt(2)) * mp.mpf("1.001")
EIGHTH_TURN = mp.pi / 4 * mp.mpf("1.001")


def of_root(function):
    return lambda z: function(mp.sqrt(z))


def scaled_erfc(t):
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def quantile_centre(v):
    size = mp.sqrt(-mp.expm1(-(v + mp.mpf("3.125"))))
    return mp.sqrt(8) * mp.erfinv(size) / size


def quantile_tail(v):
    w = mp.exp(v + mp.mpf("4.25"))
    size = mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + w, mp.sqrt(2 * w))
    return size / mp.sqrt(w)


# For each: what it stands for, that function, its interval, and the absolute tolerance.
FITS = {
    "EXP": (
        "(exp(r) - 1 - r)/r²",
        lambda r: (mp.expm1(r) - r) / r**2,
        (-HALF_LOG_2, HALF_LOG_2 * mp.mpf("1.0001")),
        1.5e-16,
    ),
    "LOG": (
        "(2 atanh(s) - 2s)/s³, in s²",
        of_root(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        (0, LARGEST_S**2),
        1e-15,
    ),
    "LONG_LOG": (
        "(2 atanh(s) - 2s - 2s³/3)/s⁵, in s²",
        of_root(lambda s: 2 * (mp.atanh(s) - s - s**3 / 3) / s**5),
        (0, LARGEST_S**2),
        2e-17,
    ),
    "SIN": (
        "(sin(r) - r)/r³, in r²",
        of_root(lambda r: (mp.sin(r) - r) / r**3),
        (0, EIGHTH_TURN**2),
        5e-17,
    ),
    "COS": (
        "(cos(r) - 1)/r², in r²",
        of_root(lambda r: (mp.cos(r) - 1) / r**2),
        (0, EIGHTH_TURN**2),
        2e-17,
    ),
    # Box–Muller takes uniforms on a grid of 2^-32, for which fewer terms are enough.
    "RADIUS": (
        "-4 atanh(s)/s, in s²",
        of_root(lambda s: -4 * mp.atanh(s) / s),
        (0, LARGEST_S**2),
        1e-12,
    ),
    "TURN_SINE": (
        "√2 sin(πt/2)/t, in t²",
        of_root(lambda t: mp.sqrt(2) * mp.sinpi(t / 2) / t),
        (0, 0.25),
        2e-11,
    ),
    "TURN_COSINE": (
        "√2 cos(πt/2), in t²",
        of_root(lambda t: mp.sqrt(2) * mp.cospi(t / 2)),
        (0, 0.25),
        1e-12,
    ),
    "ARCTAN": (
        "(atan(r) - r)/r³, in r²",
        of_root(lambda r: (mp.atan(r) - r) / r**3),
        (0, 1),
        3e-17,
    ),
    "ERF": ("erf(x)/x - 1, in x²", of_root(lambda x: mp.erf(x) / x - 1), (0, 1), 2e-17),
    "ERFC": (
        "(1 + 2x) exp(x²) erfc(x) - 1, in (x - 4)/(x + 4)",
        lambda t: scaled_erfc(t) - 1,
        (-1, mp.mpf(24) / 32),
        3e-17,
    ),
    "QUANTILE_CENTRE": (
        "ndtri(p)/(p - 1/2), in w - 3.125, where w = -log(4p(1 - p))",
        quantile_centre,
        (mp.mpf("-3.125"), mp.mpf("3.125")),
        1e-16,
    ),
    "QUANTILE_TAIL": (
        "-ndtri(p)/√w, in log(w) - 4.25, where w = -log(p)",
        quantile_tail,
        (mp.log(7.6) - 4.25, mp.log(745) - 4.25),
        5e-17,
    ),
}


def fitted(function, interval, tolerance):
    """The coefficients, the constant one first."""
    middle, reach, count = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2, 48
    angles = [mp.pi * (k + mp.mpf(0.5)) / count for k in range(count)]
    values = [function(middle + reach * mp.cos(angle)) for angle in angles]
    sizes = [
        abs(mp.fdot(values, [mp.cos(j * a) for a in angles])) * 2 / count for j in range(count)
    ]
    terms = next(j for j in range(count) if sum(sizes[j:]) < tolerance)
    return [float(each) for each in reversed(mp.chebyfit(function, interval, terms))]


@mp.workdps(60)
def main():
    print('"""Polynomials, the constant term first. `python -m tests.native.fit` writes this."""')
    print("\n# fmt: off")
    for name, (meaning, *problem) in FITS.items():
        numbers = [f"{each!r}," for each in fitted(*problem)]
        rows = [" ".join(numbers[first : first + 3]) for first in range(0, len(numbers), 3)]
        print(f"# {meaning}\n{name} = (", *(f"    {row}" for row in rows), ")", sep="\n")


if __name__ == "__main__":
    main()
