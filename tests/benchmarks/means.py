"""Exact means beside `sympy.stats.E`: `python -m tests.benchmarks.means [FIRST [LAST]]`.

Each side runs in a forked process, with nothing cached and every library already imported. Times
are processor seconds, and ours include writing the formula. This needs a system with fork.
"""

import math
import multiprocessing
import resource
import signal
import sys
import warnings

import scipy.special  # noqa: F401
import sympy
from sympy import Abs, Max, Min, Piecewise, Rational, exp, floor, log, sin, sqrt
from sympy import stats as s

from mcdsl import MeanError, expectation
from mcdsl._exact import NoMeanError
from tests.exact.known_means import BY_QUADRATURE, BY_RULES, NO_MEAN

LIMIT = 5
HALF = Rational(1, 2)
Z, Y, U, V = s.Normal("Z", 0, 1), s.Normal("Y", 0, 1), s.Uniform("U", 0, 1), s.Uniform("V", 0, 1)
X1, X2 = s.Exponential("X1", 1), s.Exponential("X2", 2)
DISCOUNT = exp(-Rational(1, 20))


def price(z):
    return 100 * exp(Rational(3, 100) + z / 5)


def event(condition):
    return Piecewise((1, condition), (0, True))


def many(law, count, *parameters):
    return [law(f"W{k}", *parameters) for k in range(count)]


def geometric_mean(steps):
    weighted = sum(z * (steps - k) for k, z in enumerate(many(s.Normal, steps, 0, 1)))
    return 100 * exp(Rational(3 * (steps + 1), 200 * steps) + weighted / (5 * steps * sqrt(steps)))


# The name of a known mean, how the table writes it, and the same thing for sympy.
FINITE = [
    ("call", "Black–Scholes call", lambda: DISCOUNT * Max(price(Z) - 100, 0)),
    ("put", "Black–Scholes put", lambda: DISCOUNT * Max(100 - price(Z), 0)),
    ("digital", "Black–Scholes digital", lambda: DISCOUNT * event(price(Z) > 100)),
    (
        "asset or nothing",
        "asset-or-nothing call",
        lambda: DISCOUNT * price(Z) * event(price(Z) > 100),
    ),
    ("exchange option", "exchange option", lambda: DISCOUNT * Max(price(Z) - price(Y), 0)),
    ("hinge of 60 normals", "(Z₁ + … + Z₆₀)⁺", lambda: Max(sum(many(s.Normal, 60, 0, 1)), 0)),
    (
        "geometric call by log",
        "geometric Asian call, 64 fixings",
        lambda: Max(geometric_mean(64) - 100, 0),
    ),
    (
        "lognormal second moment",
        "X², lognormal(0.1, 0.5)",
        lambda: s.LogNormal("L", HALF / 5, HALF) ** 2,
    ),
    ("far normal", "X, normal(40, 1)", lambda: s.Normal("N", 40, 1)),
    ("far narrow normal", "X, normal(10⁶, 10⁻³)", lambda: s.Normal("N", 10**6, Rational(1, 1000))),
    ("wave", "Z sin(2Z + 1)", lambda: Z * sin(2 * Z + 1)),
    ("exponential of a square", "exp(Z²/4)", lambda: exp(Z**2 / 4)),
    ("exponential of a product", "exp(Z₁Z₂/2)", lambda: exp(Z * Y / 2)),
    ("either tail", "Z > 1 or Z < −2", lambda: event((Z > 1) | (Z < -2))),
    ("far hinge", "(Z − 10)⁺", lambda: Max(Z - 10, 0)),
    ("clipped square", "clip(Z, −1, 2)²", lambda: Min(Max(Z, -1), 2) ** 2),
    (
        "branch not taken",
        "log Z if Z > 0, else log(−Z)",
        lambda: Piecewise((log(Z), Z > 0), (log(-Z), True)),
    ),
    ("parts that diverge but cancel", "(exp(Z) − 1)/Z", lambda: (exp(Z) - 1) / Z),
    ("largest of 5 normals", "max of 5 normals", lambda: Max(*many(s.Normal, 5, 0, 1))),
    ("quarter circle", "4√(1 − U²)", lambda: 4 * sqrt(1 - U**2)),
    ("largest of 5 uniforms", "max of 5 uniforms", lambda: Max(*many(s.Uniform, 5, 0, 1))),
    ("nearly a pole", "U^−0.99", lambda: U ** Rational(-99, 100)),
    ("logarithm at the top", "−log(1 − U)", lambda: -log(1 - U)),
    ("arctangent", "1/(1 + U²)", lambda: 1 / (1 + U**2)),
    ("many jumps", "⌊1000 U⌋", lambda: floor(1000 * U)),
    ("disc", "U₁² + U₂² < 1", lambda: event(U**2 + V**2 < 1)),
    ("root of a modulus", "√abs(Z)", lambda: sqrt(Abs(Z))),
    (
        "exponential stop-loss",
        "(X − 3)⁺, exponential(0.5)",
        lambda: Max(s.Exponential("X", HALF) - 3, 0),
    ),
    ("gamma stop-loss", "(X − 3)⁺, gamma(2.5, 2)", lambda: Max(s.Gamma("X", 5 * HALF, 2) - 3, 0)),
    ("Poisson stop-loss", "(X − 3)⁺, Poisson(4)", lambda: Max(s.Poisson("X", 4) - 3, 0)),
    (
        "Pareto stop-loss",
        "(X − 3)⁺, Pareto(2.5, 2)",
        lambda: Max(s.Pareto("X", 2, 5 * HALF) - 3, 0),
    ),
    ("Student stop-loss", "(X + 1)⁺, Student(4)", lambda: Max(s.StudentT("X", 4) + 1, 0)),
    (
        "binomial stop-loss",
        "(X − 31.5)⁺, binomial(100, 0.3)",
        lambda: Max(s.Binomial("X", 100, Rational(3, 10)) - 63 * HALF, 0),
    ),
    ("Weibull moment", "X², Weibull(1.5, 3)", lambda: s.Weibull("X", 3, 3 * HALF) ** 2),
    ("gamma with a large shape", "X, gamma(148)", lambda: s.Gamma("X", 148, 1)),
    ("capped exponential", "exp(min(X, 2)), exponential(1)", lambda: exp(Min(X1, 2))),
    ("race of exponentials", "X₁ < X₂, exponential(1) and (2)", lambda: event(X1 < X2)),
    ("integer power", "2^X, Poisson(3)", lambda: 2 ** s.Poisson("X", 3)),
    ("two dice", "two dice show 7", lambda: event(sympy.Eq(sum(many(s.Die, 2, 6)), 7))),
    ("log-logistic", "X², log-logistic(3)", lambda: s.LogLogistic("X", 1, 3) ** 2),
    ("Gumbel", "X, Gumbel", lambda: s.Gumbel("X", 1, 0)),
]
INFINITE = [
    ("log-logistic", "X³, log-logistic(3)", lambda: s.LogLogistic("X", 1, 3) ** 3),
    ("reciprocal of a normal", "1/Z", lambda: 1 / Z),
    ("exponential of a square", "exp(Z²)", lambda: exp(Z**2)),
    ("Cauchy", "X, Cauchy", lambda: s.Cauchy("X", 0, 1)),
    ("ratio of normals", "Z₁/Z₂", lambda: Z / Y),
    ("pole at the bottom", "1/U", lambda: 1 / U),
    (
        "diverges beyond sight",
        "exp(X), lognormal(0, 0.1)",
        lambda: exp(s.LogNormal("X", 0, HALF / 5)),
    ),
]


def verdict(value, truth):
    """`truth` is None where there is no mean."""
    if truth is None:
        return "**wrong**" if math.isfinite(abs(value)) else "right"
    return "right" if abs(value - truth) <= 1e-8 * abs(truth) else "**wrong**"


def ours(f, law, truth):
    try:
        mean = expectation(f, law)
    except MeanError as error:
        refused = isinstance(error, NoMeanError)
        return f"refused, {verdict(math.nan, truth)}" if refused else "unsolved"
    return f"{'number' if mean.expr is None else 'formula'}, {verdict(mean.value, truth)}"


def theirs(expression, truth):
    try:
        mean = sympy.sympify(s.E(expression()))
        if mean.has(sympy.Integral, sympy.Sum, s.Expectation):
            return "unsolved"
        value = complex(mean.evalf(20))
    except Exception:
        return "raises"
    return f"{'formula' if math.isfinite(abs(value)) else 'not finite'}, {verdict(value, truth)}"


def processor_seconds():
    uses = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(use.ru_utime + use.ru_stime for use in uses)


def in_fork(task, *args):
    def work():
        warnings.simplefilter("ignore")
        signal.setitimer(signal.ITIMER_PROF, LIMIT)
        began = processor_seconds()
        outcome = task(*args)
        sender.send(f"{outcome} | {processor_seconds() - began:.2f}")

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=work)
    process.start()
    process.join()
    return receiver.recv() if receiver.poll() else f"stopped | > {LIMIT}"


def main(first=0, last=None):
    known = BY_RULES | BY_QUADRATURE
    rows = [(text, *known[name], expression) for name, text, expression in FINITE]
    rows += [(text, *NO_MEAN[name], None, expression) for name, text, expression in INFINITE]
    if not first:
        print("| Mean of | mcdsl | Seconds | `sympy.stats.E` | Seconds |")
        print("| --- | --- | ---: | --- | ---: |", flush=True)
    for text, f, law, truth, expression in rows[first:last]:
        results = in_fork(ours, f, law, truth), in_fork(theirs, expression, truth)
        print(f"| {text} | {' | '.join(results)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
