"""Quantile routes and samplers, beside scipy's and numpy's, in one thread's processor time."""

import time

import numpy as np
from scipy import stats
from scipy.stats import sampling

from mcdsl import Beta, Binomial, Choice, Gamma, Poisson, StudentT
from mcdsl._laws.adapters.adapt import as_law
from tests.benchmarks.harness import interleaved

N = 2**15
FAR = 1e-12


@np.errstate(all="ignore")
def quantiles():
    uniforms = np.random.default_rng(1).random(N)
    print("| Law | First call, ms | ns | scipy `ppf` | UNU.RAN | Tail error | UNU.RAN's |")
    for law, frozen in [
        (Gamma(2.5), stats.gamma(2.5)),
        (Beta(2, 5), stats.beta(2, 5)),
        (StudentT(4), stats.t(4)),
        (as_law(stats.exponnorm(1.5), ""), stats.exponnorm(1.5)),
        (Poisson(20), stats.poisson(20)),
        (Binomial(100, 0.3), stats.binom(100, 0.3)),
    ]:
        began = time.thread_time()
        law.transform(uniforms)
        first = time.thread_time() - began
        if law.discrete:
            peer = sampling.DiscreteGuideTable(frozen.pmf(np.arange(101)))
        else:
            peer = sampling.NumericalInversePolynomial(frozen, center=frozen.median())
        few = uniforms[: 64 if frozen.dist.name == "exponnorm" else 4096]
        seconds = interleaved(
            {
                "ours": lambda law=law: law.transform(uniforms),
                "ppf": lambda frozen=frozen, few=few: frozen.ppf(few),
                "peer": lambda peer=peer: peer.ppf(uniforms),
            },
            clock=time.thread_time,
        )
        errors = [
            "" if law.discrete else f"{abs(frozen.cdf(route(np.array([FAR])))[0] / FAR - 1):.0e}"
            for route in (law.transform, peer.ppf)
        ]
        ours = seconds["ours"] / N
        ratios = f"{seconds['ppf'] / len(few) / ours:.0f}× | {seconds['peer'] / N / ours:.1f}×"
        print(
            f"| `{law}` | {first * 1e3:.0f} | {ours * 1e9:.0f} | {ratios} | {' | '.join(errors)} |"
        )


def samplers():
    rng = np.random.default_rng(1)
    lottery, deck = Choice(range(36), size=12, replace=False), np.tile(np.arange(36), (N, 1))
    poisson, p = Poisson(20), np.arange(1, 37) / 666
    weighted = Choice(range(36), p=p)
    for law, peer in [
        (lottery, lambda: rng.permuted(deck, axis=1)[:, :12]),
        (weighted, lambda: rng.choice(36, N, p=p)),
        (poisson, lambda: rng.poisson(20, N)),
    ]:
        contestants = {"ours": lambda law=law: law.sample(rng, N), "numpy": peer}
        seconds = interleaved(contestants, clock=time.thread_time)
        ratio = seconds["numpy"] / seconds["ours"]
        print(f"{repr(law)[:50]}: {seconds['ours'] / N * 1e9:.0f} ns a draw; numpy {ratio:.1f}×")


if __name__ == "__main__":
    quantiles()
    samplers()
