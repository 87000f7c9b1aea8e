"""`mcdsl new`."""

import argparse
import shlex

from mcdsl._cli.recipes.errors import RecipeError
from mcdsl._cli.status import Status
from mcdsl._cli.terminal import say

_STARTER = '''\
"""The price of a European call.

Say here what the recipe estimates: `mcdsl docs` makes a page from this text.
"""

import numpy as np

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample


# Each keyword can be changed from the command line, as in --set strike=110.
def recipe(strike=100.0):
    # Functions take a whole batch of draws: z is an array.
    def terminal(z):
        return 100 * np.exp(0.03 + 0.2 * z)

    def payoff(z):
        return np.exp(-0.05) * np.maximum(terminal(z) - strike, 0)

    # The source and the Map say what is estimated. Techniques only change how.
    plain = Sample(Normal()) >> Map(payoff)
    return {
        "plain": plain,
        "reduced": plain >> Antithetic() >> ControlVariate(terminal),
    }


# The true value at the defaults. Delete this line if you do not know it.
expected = 10.450583572
'''


def command(options: argparse.Namespace) -> Status:
    path = options.path
    try:
        if path.is_dir():
            raise RecipeError("This is a folder. Name a file in it, such as call.py.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(_STARTER)
    except FileExistsError as error:
        raise RecipeError(
            f"{error.filename} already exists, and was left as it is. Choose another name."
        ) from None
    except OSError as error:
        raise RecipeError(f"The file cannot be written: {error.strerror}.") from None
    say(f"Wrote {path}. Run it with: mcdsl run {shlex.quote(str(path))}")
    return Status.DONE
