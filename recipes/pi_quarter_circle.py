"""π as the area of a circle.

A quarter of the unit disc lies under √(1 − u²), so π is the mean of 4√(1 − U²).

The integrand falls as U rises, and each technique uses that. A high draw is paired with a low
one; or U − ½, whose mean is 0, is a control; or each tenth of the interval gets its fair share of
the draws. Neyman's allocation sends more of them to the last strata, where the curve is steep.
"""

import numpy as np

from mcdsl import Antithetic, ControlVariate, Map, Sample, Stratify, Uniform

plain = Sample(Uniform()) >> Map(lambda u: 4 * np.sqrt(1 - u**2))

recipe = {
    "plain": plain,
    "antithetic": plain >> Antithetic(lambda u: 1 - u),
    "control": plain >> ControlVariate(lambda u: u - 0.5),
    "stratified": plain >> Stratify(10),
    "neyman": plain >> Stratify(10, allocation="neyman"),
}

expected = np.pi
