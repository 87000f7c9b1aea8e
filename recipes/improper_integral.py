"""An integral to infinity.

    ∫₀^∞ sin x / (x(1 + x²)) dx = π(1 − 1/e)/2

No law is uniform on a half-line, so x is drawn with the density 1/(1 + x)², which is Lomax's,
and the integrand is divided by it. The density's tail is heavier than the integrand's, so the
ratio is bounded and its variance is finite.
"""

import numpy as np
from scipy import stats

from mcdsl import Sobol, Stratify, integral

plain = integral(lambda x: np.sin(x) / (x * (1 + x**2)), (0, np.inf), using=stats.lomax(1))

recipe = {"plain": plain, "stratified": plain >> Stratify(100), "sobol": plain >> Sobol()}

expected = np.pi * (1 - 1 / np.e) / 2
