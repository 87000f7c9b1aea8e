"""Path problems beside numpy, numba, QMCPy and QuantLib.

Run `python -m tests.benchmarks.paths`, or name parts: plain, qmcpy, qmcpy_others, quantlib, first,
euler. Every contestant builds its problem inside the timed call, and its answer is checked.
"""

import functools
import itertools
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mcdsl import GBM, SDE, ControlVariate, Map, Sample, Sobol
from mcdsl._run.executors.threads import usable_cores
from tests.benchmarks.harness import in_new_process, interleaved, report

FIXINGS, STEPS = 64, 252
ASIAN_CALL = 5.836846
DISCOUNT = math.exp(-0.05)
THREADS = usable_cores()


def asian(s):
    return DISCOUNT * np.maximum(s.mean(axis=-1) - 100, 0)


def geometric(s):
    return DISCOUNT * np.maximum(np.exp(np.log(s).mean(axis=-1)) - 100, 0)


def asian_call():
    return Sample(GBM(100, 0.05, 0.2, T=1, steps=FIXINGS)) >> Map(asian)


def to_tolerance(tolerance, seed, along=None):
    pipeline = asian_call() >> ControlVariate(geometric) >> Sobol(along=along)
    return pipeline.run(abs_tol=tolerance, seed=seed).value


def checked(contestants, truth, tolerance):
    """Each contestant called with a new seed each time, and stopped if it is far from `truth`."""

    def timed(name, contestant, seeds):
        value = contestant(next(seeds))
        if value is not None and not abs(value - truth) <= tolerance:
            raise RuntimeError(f"{name} gave {value}, not {truth}")

    return {
        name: functools.partial(timed, name, contestant, itertools.count(1))
        for name, contestant in contestants.items()
    }


def on_threads(work, seed):
    seeds = np.random.SeedSequence(seed).spawn(THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(work, seeds))


def plain(n=2**19):
    def whole_arrays(seed):
        z = np.random.default_rng(seed).standard_normal((n, FIXINGS))
        y = asian(100 * np.exp(np.cumsum(0.03 / FIXINGS + 0.2 / FIXINGS**0.5 * z, axis=1)))
        y.std()
        return y.mean()

    def draw(seed):
        rng, block = np.random.default_rng(seed), np.empty(2**16)
        for _ in range(n * FIXINGS // len(block) // THREADS):
            rng.standard_normal(out=block)

    contestants = {
        "mcdsl": lambda seed: asian_call().run(n=n, seed=seed, backend="numpy").value,
        "numpy, whole arrays": whole_arrays,
        "only drawing the normals": lambda seed: on_threads(draw, seed)[0],
    }
    report(f"Asian call, plain, n = {n:,}", interleaved(checked(contestants, ASIAN_CALL, 0.06)))


def _qmcpy_rules(tolerance):
    import qmcpy as qp

    def option(points, mean="ARITHMETIC"):
        return qp.FinancialOption(
            points,
            volatility=0.2,
            start_price=100,
            strike_price=100,
            interest_rate=0.05,
            decomp_type="PCA",
            asian_mean=mean,
            asian_mean_quadrature_rule="RIGHT",
        )

    def net(seed, controlled, refitted=False):
        points = qp.DigitalNetB2(FIXINGS, seed=seed)
        options = {}
        if controlled:
            control = option(points, "GEOMETRIC")
            options = {
                "control_variates": [control],
                "control_variate_means": [control.get_exact_value()],
                "update_cv_coeffs": refitted,
            }
        return qp.CubQMCNetG(option(points), abs_tol=tolerance, **options).integrate()[0]

    def lattice(seed):
        points = qp.Lattice(FIXINGS, seed=seed)
        return qp.CubQMCLatticeG(option(points), abs_tol=tolerance).integrate()[0]

    def replicates(seed):
        points = qp.DigitalNetB2(FIXINGS, seed=seed, replications=16)
        return qp.CubQMCRepStudentT(option(points), abs_tol=tolerance, alpha=0.05).integrate()[0]

    return {
        "QMCPy, CubQMCNetG with the control": functools.partial(net, controlled=True),
        "QMCPy, the same, refitting it": functools.partial(net, controlled=True, refitted=True),
        "QMCPy, CubQMCNetG": functools.partial(net, controlled=False),
        "QMCPy, CubQMCLatticeG": lattice,
        "QMCPy, CubQMCRepStudentT": replicates,
    }


def qmcpy(tolerance=1e-4):
    contestants = {
        "mcdsl": functools.partial(to_tolerance, tolerance),
        'mcdsl, Sobol(along="fitted")': functools.partial(to_tolerance, tolerance, along="fitted"),
        **dict(list(_qmcpy_rules(tolerance).items())[:1]),
    }
    seconds = interleaved(checked(contestants, ASIAN_CALL, 4 * tolerance), rounds=15)
    report(f"Asian call to ±{tolerance:g}", seconds)


def qmcpy_others(tolerance=1e-4):
    rules = checked(_qmcpy_rules(tolerance), ASIAN_CALL, 4 * tolerance)
    seconds = interleaved(rules, rounds=1, warm=False)
    report(f"QMCPy's stopping rules to ±{tolerance:g}, one run each", seconds, next(iter(rules)))


def quantlib(tolerance=1e-3):
    import QuantLib as ql

    def engine(seed):
        # Fixings five days apart, with the rate and the variance scaled to make that 1/64 year.
        today, days = ql.Date(2, 1, 2024), ql.Actual360()
        ql.Settings.instance().evaluationDate = today
        dates, speed = [today + 5 * (k + 1) for k in range(FIXINGS)], 360 / (5 * FIXINGS)
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05 * speed, days)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), 0.2 * speed**0.5, days)
            ),
        )
        payoff, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(dates[-1])
        option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0, 0, dates, payoff, expiry)
        option.setPricingEngine(
            ql.MCDiscreteArithmeticAPEngine(
                process,
                "pseudorandom",
                brownianBridge=False,
                antitheticVariate=True,
                controlVariate=True,
                requiredTolerance=tolerance / 1.96,
                seed=seed,
            )
        )
        return option.NPV()

    contestants = {"mcdsl": functools.partial(to_tolerance, tolerance), "QuantLib": engine}
    seconds = interleaved(checked(contestants, ASIAN_CALL, 4 * tolerance), rounds=5)
    report(f"Asian call to ±{tolerance:g}", seconds)


def first():
    print("\nFirst call in a new process, with imports and the control's derivation\n")
    for tolerance in (1e-3, 1e-4):
        code = (
            "import time; began = time.perf_counter()\n"
            "from tests.benchmarks.paths import to_tolerance\n"
            f"to_tolerance({tolerance}, 1); print(time.perf_counter() - began)"
        )
        seconds = sorted(float(in_new_process(code)) for _ in range(3))[1]
        print(f"to ±{tolerance:g}: {seconds:.2f} s")


EQUATIONS = {
    "lognormal": (lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0),
    "square-root": (lambda t, x: 2 * (1 - x), lambda t, x: 0.5 * np.sqrt(np.maximum(x, 0.0)), 1.0),
}


def euler(*names, n=2**19):
    for name in names or EQUATIONS:
        contestants = _running_maximum(*EQUATIONS[name], n)
        truth = contestants["numpy, whole arrays"](0)
        seconds = interleaved(checked(contestants, truth, 0.003 * truth), rounds=5)
        report(f"Running maximum of a {name} SDE, {STEPS} Euler steps, n = {n:,}", seconds)


def _running_maximum(drift, diffusion, start, n):
    import numba

    dt, root = 1 / STEPS, STEPS**-0.5
    fast_drift, fast_diffusion = (numba.njit(each, fastmath=True) for each in (drift, diffusion))

    def ours(seed):
        paths = Sample(SDE(drift, diffusion, start, T=1, steps=STEPS))
        return (paths >> Map(lambda x: x.max(axis=-1))).run(n=n, seed=seed, backend="numpy").value

    def whole_arrays(seed):
        rng, x, peak = np.random.default_rng(seed), np.full(n, start), np.full(n, -np.inf)
        for k in range(STEPS):
            x = x + drift(k * dt, x) * dt + diffusion(k * dt, x) * root * rng.standard_normal(n)
            np.maximum(peak, x, out=peak)
        peak.std()
        return peak.mean()

    @numba.njit(nogil=True, fastmath=True)
    def loop(rng, paths):
        total = squares = 0.0
        for _ in range(paths):
            x, peak = start, -1e300
            for k in range(STEPS):
                shock = fast_diffusion(k * dt, x) * root * rng.standard_normal()
                x += fast_drift(k * dt, x) * dt + shock
                peak = max(peak, x)
            total, squares = total + peak, squares + peak * peak
        return total / paths, squares / paths

    def threaded(seed):
        def work(child):
            return loop(np.random.Generator(np.random.SFC64(child)), n // THREADS)[0]

        return np.mean(on_threads(work, seed))

    return {"mcdsl": ours, "numpy, whole arrays": whole_arrays, "numba, threads": threaded}


if __name__ == "__main__":
    parts = {each.__name__: each for each in (plain, qmcpy, qmcpy_others, quantlib, first, euler)}
    for part in sys.argv[1:] or parts:
        parts[part]()
