"""A tie rod that yields once in seven million times.

A rod fails when its yield stress times its cross-section falls below the load. Both vary by 15%,
independently. The numbers are those of problem RP28 of otbenchmark.

The rod can be too weak or too thin, so the failures gather in two places, and a method that finds
only one of them reports about half the risk. `Importance()` learns where they are.
"""

from mcdsl import Importance, Map, Normal, Sample


def recipe(load=146.14):
    rod = Sample(stress=Normal(78064, 11710), area=Normal(0.0104, 0.00156))
    plain = rod >> Map(lambda stress, area: stress * area < load)
    return {"plain": plain, "importance": plain >> Importance()}


expected = 1.453295e-7
