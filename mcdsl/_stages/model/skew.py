"""Too few calls for a skewed output. No probe may look into a model's tail, so its range must."""

import numpy as np
from attrs import evolve

from mcdsl._errors import Note
from mcdsl._estimate.doubts import is_heavy, is_sparse, variance_ratio
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._estimate.readout.unseen import UNSEEN_TAIL

# As in Cochran's rule, the draws that an interval needs grow with the square of the skew.
_CALLS_PER_SQUARED_LOPSIDEDNESS = 4.5
# Controls that gain this much have taken over the tail too.
_GAIN_THAT_EXPLAINS_THE_TAIL = 100


def with_doubt_of_skew(subject: Subject, observed: Observed, reading: Reading) -> Reading:
    """Lopsidedness is how many times farther the values reach on one side of their mean."""
    summary = reading.summary
    if subject.weighted:
        return reading
    near, far = np.sort([summary.value - summary.low, summary.high - summary.value], axis=0)
    is_event = (summary.low == 0) & (summary.high == 1)
    is_explained = variance_ratio(summary) > _GAIN_THAT_EXPLAINS_THE_TAIL
    is_short = far > near * np.sqrt(summary.evaluations / _CALLS_PER_SQUARED_LOPSIDEDNESS)
    is_doubted = is_heavy(summary) | is_sparse(summary)
    if not (is_short & (near > 0) & ~(is_event | is_explained | is_doubted)).any():
        return reading
    message = (
        f"The output is too skewed for {summary.evaluations:,} calls. Rarer values than any that "
        "was drawn may move its mean beyond the interval. Raise n, or ask for a Quantile."
    )
    return evolve(reading, notes=(*reading.notes, Note(UNSEEN_TAIL, message)))
