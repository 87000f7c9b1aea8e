"""Monte Carlo estimation with variance-reduction techniques that stack.

>>> import numpy as np
>>> from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample
>>> pipeline = Sample(Normal()) >> Map(np.exp) >> Antithetic() >> ControlVariate(np.square)
>>> round(pipeline.run(n=1_000_000, seed=1).value, 2)
1.65
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
