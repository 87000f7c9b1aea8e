"""A poll before a referendum.

1,024 voters in four districts answered yes (+1), blank (0) or no (−1). The mean answer is the
lead of yes, and in the raw sample yes leads by two points.

But the poll reached the districts in other proportions than the electorate's. Weighting each
district by its known share reverses the lead and narrows the interval, though the vote stays too
close to call.
"""

import numpy as np

from mcdsl import Data, Map, PostStratify

# Yes, blank and no.
counts = {
    "north": (96, 69, 144),
    "east": (39, 9, 52),
    "south": (304, 39, 87),
    "west": (16, 18, 151),
}
electorate = {"north": 0.3, "east": 0.1, "south": 0.4, "west": 0.2}

poll = Data(
    answer=np.concatenate([np.repeat([1, 0, -1], row) for row in counts.values()]),
    district=np.repeat(list(counts), [sum(row) for row in counts.values()]),
)
raw = poll >> Map(lambda answer: answer)

recipe = {
    "raw": raw,
    "post-stratified": raw >> PostStratify(lambda district: district, electorate),
}

# The vote itself is unknown. These are the two estimates, worked out from the counts.
expected = {"raw": 0.0205078125, "post-stratified": -0.0036874226}
