"""Small recipes, and the command as a separate process."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
IMPORTS = "import numpy as np\nfrom mcdsl import *\n"
SQUARE = f'''\
"""The mean of a scaled square.

It is a third of the scale.
"""
{IMPORTS}

def recipe(scale=3.0):
    plain = Sample(Uniform()) >> Map(lambda u: scale * u**2)
    return {{"plain": plain, "mirrored": plain >> Antithetic()}}


expected = 1.0
'''
LONE = f"{IMPORTS}recipe = Sample(Uniform())\n"


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise ValueError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    def row(self, start):
        (found,) = [line for line in self.out.splitlines() if line.startswith(f"{start}  ")]
        return found


def environment(**variables):
    return {**os.environ, "PYTHONPATH": str(ROOT), **variables}


def separately(*arguments, cwd=None, **variables):
    done = subprocess.run(
        [sys.executable, "-m", "mcdsl", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        env=environment(**variables),
        timeout=120,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)
