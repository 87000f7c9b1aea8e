"""Which uncertainty decides whether a river tops its dyke?

A flow Q through a channel of width B, length L and smoothness Ks stands at the height
H = (Q / (B·Ks·√slope))^0.6 above its bed. The bed falls from the level Zm to Zv. The overflow is
Zv + H less the bank's level Cb and the dyke's height Hd, in metres.

The flow and the dyke's height explain nearly two thirds of the variance. Measuring the channel's
length or width better would gain nothing. First-order and total indices are close, so the inputs
hardly interact.
"""

import numpy as np
from scipy import stats

from mcdsl import Auto, InverseCDF, Map, Sample, Sensitivity, Uniform

LOW, HIGH = stats.gumbel_r(1013, 558).cdf([500, 3000])


def yearly_peak(u):
    """The quantile function of a Gumbel law that is cut off at 500 and 3,000 m³/s."""
    return 1013 - 558 * np.log(-np.log(LOW + (HIGH - LOW) * u))


def triangle(low, high):
    return stats.triang(0.5, low, high - low)


def overflow(Q, Ks, Zv, Zm, Hd, Cb, L, B):
    height = (Q / (B * Ks * np.sqrt((Zm - Zv) / L))) ** 0.6
    return Zv + height - Hd - Cb


river = Sample(
    Q=InverseCDF(yearly_peak),
    Ks=stats.truncnorm(-15 / 8, np.inf, 30, 8),
    Zv=triangle(49, 51),
    Zm=triangle(54, 56),
    Hd=Uniform(7, 9),
    Cb=triangle(55, 56),
    L=triangle(4990, 5010),
    B=triangle(295, 305),
)
recipe = river >> Map(overflow) >> Sensitivity() >> Auto()

# By quadrature.
expected = {
    "first": [0.3448478, 0.1337745, 0.1895782, 0.003457987, 0.2838159,
              0.03547699, 3.336288e-7, 9.268858e-5],
    "total": [0.353592, 0.142251, 0.1899265, 0.003806269, 0.2838159,
              0.03547699, 3.63304e-7, 1.009313e-4],
}  # fmt: skip
