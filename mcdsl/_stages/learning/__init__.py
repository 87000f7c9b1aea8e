"""Learning a proposal by cross-entropy, in the space of standard normal base noise."""

from mcdsl._stages.learning.proposal import with_learned_proposal

__all__ = ["with_learned_proposal"]
