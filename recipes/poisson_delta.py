"""The square root of a Poisson mean.

The mean of n Poisson counts has variance λ/n. By the delta method its square root has variance
(1/(2√λ))²·λ/n = 1/(4n), whatever λ is: the square root stabilises the variance.

Change the rate, as in `--set rate=100`, and the interval keeps its width.
"""

import numpy as np

from mcdsl import Delta, Poisson, Sample


def recipe(rate=4.0):
    return Sample(Poisson(rate)) >> Delta(np.sqrt)


def expected(rate):
    return np.sqrt(rate)
