"""Running sympy under a hard time limit.

Only a process can be stopped at any moment. This one is a fresh interpreter that runs this file
alone, so it needs no fork, no signal handler in the caller and no guard in the caller's script.
"""

import os
import pickle
import subprocess
import sys
from typing import Any

TIME_LIMIT = 3.0
_TIME_TO_START = 20.0


def evaluated(expression: Any, task: str, seconds: float = TIME_LIMIT) -> Any:
    """A result and its value, or None if sympy fails or runs out of time.

    `task` is "formula" for a simplified closed form, "value" for whatever `doit` gives, or
    "number" for sympy's own quadrature.
    """
    try:
        request = pickle.dumps(expression)
        paths = os.pathsep.join(path for path in sys.path if isinstance(path, str) and path)
        # Fixing the hashes fixes the order in which sympy tries things.
        environment = {**os.environ, "PYTHONPATH": paths, "PYTHONHASHSEED": "0"}
        finished = subprocess.run(
            [sys.executable, "-P", __file__, task, str(seconds)],
            input=request,
            capture_output=True,
            env=environment,
            timeout=seconds + _TIME_TO_START,
            check=True,
        )
        return pickle.loads(finished.stdout)
    except (
        OSError,
        subprocess.SubprocessError,
        pickle.PickleError,
        EOFError,
        AttributeError,
        TypeError,
    ):
        return None


def _serve(task: str, seconds: str) -> None:
    import faulthandler

    import sympy

    # This ends the process even inside one long C call, and even if the caller was killed.
    faulthandler.dump_traceback_later(float(seconds), exit=True)
    expression = pickle.load(sys.stdin.buffer)
    result = expression if task == "number" else expression.doit()
    if task == "formula":
        if result.has(sympy.Integral, sympy.Sum):
            return
        result = min((result, sympy.simplify(result)), key=sympy.count_ops)
    sys.stdout.buffer.write(pickle.dumps((result, result.evalf(30))))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
