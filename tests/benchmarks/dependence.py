"""Copulas beside OpenTURNS, and a random sum beside whole-array numpy, on one thread."""

import numpy as np
import openturns as ot

import mcdsl
from mcdsl import Antithetic, Compound, Joint, LogNormal, Map, Poisson, Sample, Weibull
from tests.benchmarks.harness import interleaved, report

PAIRS, SUMS = 2**17, 2**15
RUN = {"workers": 1, "backend": "numpy", "seed": 1}


def copulas():
    matrix = ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])
    for ours, theirs in [
        (mcdsl.GaussianCopula(0.5), ot.NormalCopula(matrix)),
        (mcdsl.StudentCopula(0.5, 4), ot.StudentCopula(4, matrix)),
        (mcdsl.ClaytonCopula(2), ot.ClaytonCopula(2)),
        (mcdsl.GumbelCopula(2), ot.GumbelCopula(2)),
        (mcdsl.FrankCopula(5), ot.FrankCopula(5)),
    ]:
        total = Sample(Joint(ours, a=LogNormal(), b=Weibull(2))) >> Map(lambda a, b: a + b)
        peer = ot.JointDistribution([ot.LogNormal(), ot.WeibullMin(1, 2)], theirs)
        contestants = {
            "mcdsl": lambda total=total: total.run(PAIRS, **RUN),
            "OpenTURNS": lambda peer=peer: peer.getSample(PAIRS).computeMean(),
        }
        report(f"{ours!r}, {PAIRS:,} pairs", interleaved(contestants, rounds=3))


def whole_array_sums():
    rng = np.random.default_rng(1)
    counts = rng.poisson(100, SUMS)
    return np.add.reduceat(rng.lognormal(0, 0.5, counts.sum()), counts.cumsum() - counts).mean()


def random_sums():
    sums = Sample(Compound(Poisson(100), LogNormal(0, 0.5)))
    contestants = {
        "mcdsl": lambda: sums.run(SUMS, **RUN),
        "mcdsl, from base noise": lambda: (sums >> Antithetic()).run(SUMS, **RUN),
        "numpy": whole_array_sums,
    }
    report(f"{SUMS:,} sums of about 100 lognormals", interleaved(contestants, rounds=3))


if __name__ == "__main__":
    ot.TBB.SetThreadsNumber(1)
    copulas()
    random_sums()
