"""The fair price of a lottery ticket.

Twelve of the balls 1 to 36 are drawn. The score s adds up those that are at most 12, and from a
score of 39 the prize is ⌊10·exp((s − 39)/8)⌋.

Given the first eleven balls, the last is any of the other 25, so it can be averaged exactly, and
its noise is gone. The organiser cares about one side only: run this file as a script for a price
that covers the mean prize with 99.5% confidence.
"""

import numpy as np

from mcdsl import Choice, Condition, Map, Sample

balls = np.arange(1, 37)


def points(ball):
    return np.where(ball <= 12, ball, 0)


def prize(score):
    return np.where(score >= 39, np.floor(10 * np.exp((score - 39) / 8)), 0)


def winnings(drawn):
    return prize(points(drawn).sum(axis=-1))


def given_eleven(drawn):
    first = points(drawn[..., :11])
    score = first.sum(axis=-1, keepdims=True)
    any_ball = prize(score + points(balls)).sum(axis=-1)
    already_out = prize(score + first).sum(axis=-1)
    return (any_ball - already_out) / 25


plain = Sample(Choice(balls, size=12, replace=False)) >> Map(winnings)

recipe = {"plain": plain, "conditioned": plain >> Condition(given_eleven)}

expected = 2.7416154

if __name__ == "__main__":
    _, price = recipe["conditioned"].run(n=1e6, seed=1).ci(0.995, side="upper")
    print(f"With 99.5% confidence, the mean prize is below {price:.3f}.")
