"""The calibration of a mass.

A weight of about 100 g is compared with a reference on a balance, in air. This is the example of
JCGM 101, the guide to propagating distributions in measurement. The result is the weight's
departure from 100 g in milligrams, its standard uncertainty, and the range that holds 95% of it.

The air's buoyancy enters as a product of two terms that are both zero on average. A first-order
budget of uncertainty therefore misses it, and gives 0.054 mg in place of 0.075.
"""

from mcdsl import Describe, Map, Normal, Sample, Sobol, Uniform

inputs = Sample(
    reference=Normal(100_000, 0.05),
    difference=Normal(1.234, 0.02),
    air=Uniform(1.1, 1.3),
    weight_density=Uniform(7000, 9000),
    reference_density=Uniform(7950, 8050),
)


def departure(reference, difference, air, weight_density, reference_density):
    buoyancy = (air - 1.2) * (1 / weight_density - 1 / reference_density)
    return (reference + difference) * (1 + buoyancy) - 100_000


plain = inputs >> Map(departure) >> Describe()
recipe = {"plain": plain, "sobol": plain >> Sobol()}

# By quadrature over the three densities, given which the departure is normal.
expected = [1.234, 0.07547974, 1.0844333, 1.1841369, 1.234, 1.2838631, 1.3835668]
