"""How the files in version_1/ were made: `python -m tests.runs.make_version_1`, with mcdsl 0.1.0.

They stand for the files that users hold, so they are never made again, and the pipelines in
kinds.py keep their meaning. This script writes only a file that is missing.
"""

import json
from pathlib import Path

from mcdsl import Map, merge
from tests.kinds import CALL, KINDS, Counted, Z
from tests.support import doubts_allowed

FOLDER = Path(__file__).with_name("version_1")
INDEX = FOLDER / "intervals.json"


def interrupted():
    """A run of 2^18 evaluations that Ctrl-C stopped in the middle of its round."""
    return (Z >> Map(Counted(limit=70_000))).run(n=2**18, seed=1, workers=1)


MAKERS = {
    **{name: lambda name=name: KINDS[name][0].run(n=2**14, seed=1) for name in KINDS},
    "merged": lambda: merge(CALL.run(n=2**13, seed=1), CALL.run(n=2**13, seed=3)),
    "tolerance": lambda: KINDS["sobol"][0].run(abs_tol=1e-3, seed=1),
    "interrupted": interrupted,
    "one_output": lambda: KINDS["named"][0].run(n=2**14, seed=1)["square"],
}


def main():
    FOLDER.mkdir(exist_ok=True)
    intervals = json.loads(INDEX.read_text()) if INDEX.exists() else {}
    for name, make in MAKERS.items():
        if not (path := FOLDER / f"{name}.json").exists():
            with doubts_allowed():
                estimate = make()
            estimate.save(path)
            intervals[name] = estimate.ci()
    INDEX.write_text(json.dumps(intervals, indent=1, default=list) + "\n")


if __name__ == "__main__":
    main()
