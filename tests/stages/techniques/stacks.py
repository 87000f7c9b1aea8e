"""One row for each technique and each kind of problem. `python -m tests.techniques.stacks` prints
the table in docs/stacking.md."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import mcdsl
from mcdsl import Bernoulli, Map, Normal, PipelineError, Poisson, Sample, Uniform
from tests.support import black_scholes, doubts_allowed


@dataclass(frozen=True)
class Kind:
    """A problem with inputs a and b. `given_a` is its mean over b."""

    plain: object
    truth: object
    given_a: object
    proposal: object
    control: object = lambda a: a
    groups: tuple = (lambda a: a > 0.5, {True: ndtr(-0.5), False: ndtr(0.5)})


def over_a(function):
    return integrate.quad(
        lambda a: function(a) * stats.norm.pdf(a), -12, 12, points=[-1, 0, 1, 3], epsabs=1e-14
    )[0]


def kinked_given_a(a):
    return (np.maximum(a + 1, 0) ** 2 - np.maximum(a, 0) ** 2) / 2


SOURCE = Sample(a=Normal(), b=Uniform())
KINDS = {
    "smooth": Kind(
        SOURCE >> Map(lambda a, b: np.exp(a / 4) * (1 + b**2)),
        math.exp(1 / 32) * 4 / 3,
        lambda a: np.exp(a / 4) * 4 / 3,
        Normal(0.2, 1.2),
    ),
    "kinked": Kind(
        SOURCE >> Map(lambda a, b: np.maximum(a + b, 0)),
        over_a(kinked_given_a),
        kinked_given_a,
        Normal(0.6, 1.2),
    ),
    "rare": Kind(
        Sample(a=Normal(), b=Normal()) >> Map(lambda a, b: 2 * a + b > 5.5),
        ndtr(-5.5 / math.sqrt(5)),
        lambda a: ndtr(2 * a - 5.5),
        Normal(2, 1.2),
    ),
    "discrete": Kind(
        Sample(a=Poisson(6), b=Bernoulli(0.3)) >> Map(lambda a, b: np.sqrt(a) * (1 + b)),
        1.3 * stats.poisson.expect(np.sqrt, (6,)),
        lambda a: 1.3 * np.sqrt(a),
        Poisson(6.5),
        groups=(lambda a: a > 5, {True: stats.poisson.sf(5, 6), False: stats.poisson.cdf(5, 6)}),
    ),
    "vector": Kind(
        Sample(a=Normal(size=2), b=Uniform()) >> Map(lambda a, b: np.exp(a / 3) * b[:, None]),
        np.full(2, math.exp(1 / 18) / 2),
        lambda a: np.exp(a / 3) / 2,
        Normal(0.2, 1.1, size=2),
        groups=(lambda a: a[:, 1] > 0, {True: 0.5, False: 0.5}),
    ),
}

# A call scaled by a second input, so that every technique has something to work on.
PATH = Kind(
    Sample(a=mcdsl.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100, T=1, steps=2), b=Uniform())
    >> Map(lambda a, b: 2 * b * math.exp(-0.05) * np.maximum(a[:, -1] - 100, 0)),
    black_scholes(),
    lambda a: math.exp(-0.05) * np.maximum(a[:, -1] - 100, 0),
    Uniform(0, 1),
    control=lambda b: b,
    groups=(lambda b: b > 0.5, {True: 0.5, False: 0.5}),
)

TECHNIQUES = {
    "Antithetic": lambda kind: mcdsl.Antithetic(),
    "ControlVariate": lambda kind: mcdsl.ControlVariate(kind.control),
    "Importance(q)": lambda kind: mcdsl.Importance({"b" if kind is PATH else "a": kind.proposal}),
    "Importance()": lambda kind: mcdsl.Importance(),
    "Stratify": lambda kind: mcdsl.Stratify(),
    "PostStratify": lambda kind: mcdsl.PostStratify(*kind.groups),
    "Condition": lambda kind: mcdsl.Condition(kind.given_a),
    "IntegrateOut": lambda kind: mcdsl.IntegrateOut("b"),
    "Sobol": lambda kind: mcdsl.Sobol(),
    "LatinHypercube": lambda kind: mcdsl.LatinHypercube(),
    "Auto": lambda kind: mcdsl.Auto(),
    "Multilevel": lambda kind: mcdsl.Multilevel(),
}
ON_ANY_LAW = [name for name in TECHNIQUES if name != "Multilevel"]
PAIRS = list(itertools.combinations(ON_ANY_LAW, 2))


def stack(kind, names):
    return kind.plain >> mcdsl.Pipeline([TECHNIQUES[name](kind) for name in names])


def refusal(kind, names):
    """Why the techniques do not stack, or None."""
    try:
        stack(kind, names).explain(n=20_000)
    except PipelineError as error:
        return str(error)
    return None


def table():
    lines = ["| | " + " | ".join(str(place + 1) for place in range(len(TECHNIQUES) - 1)) + " |"]
    lines.append("| --- |" + " :-: |" * (len(TECHNIQUES) - 1))
    for row, name in enumerate(TECHNIQUES):
        kind = PATH if name == "Multilevel" else KINDS["smooth"]
        with doubts_allowed():
            cells = [
                "**no**" if refusal(kind, [other, name]) else "yes"
                for other in list(TECHNIQUES)[:row]
            ]
        lines.append(
            f"| {row + 1}. `{name}` | "
            + " | ".join(cells + [""] * (len(TECHNIQUES) - 1 - row))
            + " |"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
