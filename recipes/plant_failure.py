"""A plant that fails once in two billion times.

Three correlated Gaussian indicators lie 3, 4 and 5 standard deviations below 0. The plant fails
when all three pass it.

Plain sampling sees no failure in a million draws, and its result says so, with an upper bound.
Moving the law's centre to the corner of the failure region makes failures common, and the
likelihood ratio weights them back. With no proposal, `Importance()` learns one.
"""

import numpy as np

from mcdsl import Importance, Map, MultivariateNormal, Sample

covariance = [
    [1.0, 0.2, 0.3],
    [0.2, 1.0, 0.4],
    [0.3, 0.4, 1.0],
]

indicators = MultivariateNormal([-3, -4, -5], covariance)
plain = Sample(indicators) >> Map(lambda x: np.min(x, axis=-1) > 0)

recipe = {
    "plain": plain,
    "centred": plain >> Importance(MultivariateNormal([0, 0, 0], covariance)),
    "learned": plain >> Importance(),
}

expected = 5.21964e-10
