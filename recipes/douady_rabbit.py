"""The area of Douady's rabbit.

Where c³ + 2c² + c + 1 = 0, the map z² + c has an attracting cycle through 0. The rabbit is the
set of points that fall into it: their orbits drop below ¼ in modulus before they pass 2.

Its edge is a fractal, so no quadrature rule is at home here. The loop below runs for as long as
its points need and cannot be traced, so it is called as it is. Sobol points work all the same.
"""

import numpy as np

from mcdsl import Map, Sample, Sobol, Uniform

c = max(np.roots([1, 2, 1, 1]), key=np.imag)


def in_rabbit(x, y):
    z = np.asarray(x + 1j * y)
    inside = np.zeros(len(z), dtype=bool)
    undecided = np.arange(len(z))
    while len(z):
        modulus = np.abs(z)
        inside[undecided[modulus < 0.25]] = True
        wanders = (modulus >= 0.25) & (modulus <= 2)
        z, undecided = z[wanders] ** 2 + c, undecided[wanders]
    return inside


plain = Sample(Uniform(-2, 2), Uniform(-2, 2)) >> Map(in_rabbit) >> Map(lambda hit: 16 * hit)

recipe = {"plain": plain, "sobol": plain >> Sobol()}

# A reference value, with its standard error.
expected = (1.30741, 1.2e-4)
