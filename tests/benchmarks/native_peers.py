"""The first three problems of the native benchmark, for numba and Dr.Jit, in double precision."""

import math

from tests.native.problems import DISCOUNT, FIXINGS, STEPS

MEAN = 100 / DISCOUNT


def numba_loops():
    """Functions of a generator and n, which give the estimate and a sum of squares."""
    import numba

    compiled = numba.njit(nogil=True, fastmath=True)

    @compiled
    def call(rng, n):
        y = c = yy = yc = cc = 0.0
        pairs = n // 2
        for _ in range(pairs):
            z = rng.standard_normal()
            up, down = 100 * math.exp(0.03 + 0.2 * z), 100 * math.exp(0.03 - 0.2 * z)
            pay = 0.5 * DISCOUNT * (max(up - 100, 0.0) + max(down - 100, 0.0))
            gap = 0.5 * (up + down) - MEAN
            y, c, yy, yc, cc = y + pay, c + gap, yy + pay * pay, yc + pay * gap, cc + gap * gap
        return (y - (yc - y * c / pairs) / (cc - c * c / pairs) * c) / pairs, yy

    @compiled
    def asian(rng, n):
        total = squares = 0.0
        for _ in range(n):
            log = average = 0.0
            for _ in range(FIXINGS):
                log += 0.03 / FIXINGS + 0.2 / FIXINGS**0.5 * rng.standard_normal()
                average += math.exp(log)
            pay = DISCOUNT * max(100 / FIXINGS * average - 100, 0.0)
            total, squares = total + pay, squares + pay * pay
        return total / n, squares

    @compiled
    def euler(rng, n):
        total = squares = 0.0
        for _ in range(n):
            x, peak = 100.0, 0.0
            for _ in range(STEPS):
                x += 0.05 / STEPS * x + 0.2 / STEPS**0.5 * x * rng.standard_normal()
                peak = max(peak, x)
            total, squares = total + peak, squares + peak * peak
        return total / n, squares

    return {"four-stage call": call, "plain Asian call": asian, "252 Euler steps": euler}


def drjit_programs(threads):
    """Functions of n and a seed, or none where Dr.Jit finds no LLVM library to load."""
    import drjit as dr

    if not dr.has_backend(dr.JitBackend.LLVM):
        return {}
    from drjit.llvm import PCG32, Float64, UInt32, UInt64

    dr.set_thread_count(threads)

    def repeated(lanes, turns, seed, step, state):
        """`step` takes a normal and the state. Each turn uses both of a Box–Muller pair."""

        def twice(turn, rng, *state):
            radius = dr.sqrt(-2 * dr.log(1 - rng.next_float64()))
            sine, cosine = dr.sincos(2 * math.pi * Float64(rng.next_float32()))
            return turn + 2, rng, *step(radius * sine, *step(radius * cosine, *state))

        rng = PCG32(lanes, initstate=dr.opaque(UInt64, seed))
        start = (dr.zeros(UInt32, lanes), rng, *(dr.full(Float64, each, lanes) for each in state))
        return dr.while_loop(start, lambda turn, *_: turn < turns, twice)[2:]

    def larger(a, b):
        # dr.maximum aborts the process under LLVM 15.
        return dr.select(a > b, a, b)

    def sums(*columns):
        dr.eval(*columns)
        return [dr.sum(each)[0] for each in columns]

    def call(n, seed):
        def step(z, y, c, yy, yc, cc):
            rise = dr.exp(0.2 * z)
            up, down = 100 * math.exp(0.03) * rise, 100 * math.exp(0.03) / rise
            pay = 0.5 * DISCOUNT * (larger(up - 100, 0) + larger(down - 100, 0))
            gap = 0.5 * (up + down) - MEAN
            return y + pay, c + gap, yy + pay * pay, yc + pay * gap, cc + gap * gap

        pairs = n // 2
        y, c, _, yc, cc = sums(*repeated(pairs // 256, 256, seed, step, [0] * 5))
        return (y - (yc - y * c / pairs) / (cc - c * c / pairs) * c) / pairs

    def asian(n, seed):
        def step(z, log, total):
            log = log + 0.03 / FIXINGS + 0.2 / FIXINGS**0.5 * z
            return log, total + dr.exp(log)

        _, total = repeated(n, FIXINGS, seed, step, [0, 0])
        pay = DISCOUNT * larger(100 / FIXINGS * total - 100, 0)
        return sums(pay, pay * pay)[0] / n

    def euler(n, seed):
        def step(z, x, peak):
            x = x * (1 + 0.05 / STEPS + 0.2 / STEPS**0.5 * z)
            return x, larger(peak, x)

        _, peak = repeated(n, STEPS, seed, step, [100, 0])
        return sums(peak, peak * peak)[0] / n

    return {"four-stage call": call, "plain Asian call": asian, "252 Euler steps": euler}
