"""A pump that is too weak for its pipe four times in a million.

Water runs through 2 km of pipe. The flow, the bore and the roughness of the wall are uncertain. The
head that friction takes comes from Colebrook's equation, which a scipy solver works out for one
draw at a time.

`Model` makes `n` a cap on the solver's calls, and by default there are 100. Plain draws see no
failure. `Importance()` spends half of the calls on a surrogate that shows where the failures lie,
and estimates from real calls there.
"""

import math

from scipy.optimize import brentq

from mcdsl import Importance, LogNormal, Map, Model, Normal, Sample

LENGTH, GRAVITY, VISCOSITY = 2000.0, 9.81, 1e-6


def head_loss(flow, bore, roughness):
    speed = flow / (math.pi * bore**2 / 4)
    reynolds = speed * bore / VISCOSITY

    def colebrook(friction):
        root = math.sqrt(friction)
        return 1 / root + 2 * math.log10(roughness / (3.7 * bore) + 2.51 / (reynolds * root))

    friction = brentq(colebrook, 1e-4, 1.0)
    return friction * LENGTH / bore * speed**2 / (2 * GRAVITY)


def recipe(pump_head=75.0):
    pipe = Sample(
        flow=LogNormal(math.log(0.05), 0.1),
        bore=Normal(0.2, 0.003),
        roughness=LogNormal(math.log(2e-4), 0.4),
    )
    plain = pipe >> Model(head_loss) >> Map(lambda loss: loss > pump_head)
    return {"plain": plain, "importance": plain >> Importance()}


expected = 3.891275e-06
