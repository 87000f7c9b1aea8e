"""How far a run has come, and what it says when it ends short of its goal."""

import math
from typing import Literal

from mcdsl._errors import Note
from mcdsl._run.stopping.tolerance import Standing

Ending = Literal["reached", "time-limit", "interrupted", "unfinished"]

_CARRY_ON = "To carry on, pass this estimate as resume=."


def share_done(standing: Standing, before: int, seconds: float) -> float | None:
    """The share of this call's work that is done, if known. It began at `before` evaluations."""
    goal, done = standing.goal, standing.summary.evaluations
    ends = [goal.n] if goal.n else []
    if goal.has_tolerance and (shortfall := standing.shortfall) < 1e100:
        ends.append(math.ceil(done * max(shortfall, 1.0) ** 2))
    shares = [(done - before) / max(end - before, 1) for end in ends]
    shares += [seconds / goal.max_seconds] if goal.max_seconds else []
    return min(max(shares), 1.0) if shares else None


def ending_notes(ending: Ending, standing: Standing, observed: bool) -> list[Note]:
    """`observed` says that the draws are the rows of Data."""
    goal, done = standing.goal, f"{standing.summary.evaluations:,} evaluations"
    if ending == "unfinished":
        message = f"This is the checkpoint of a run that had not ended. {_CARRY_ON}"
        return [Note(ending, message, doubt=False)]
    if ending == "interrupted":
        return [Note(ending, f"The run was interrupted after {done}. {_CARRY_ON}")]
    if goal.has_tolerance and (shortfall := standing.shortfall) > 1:
        advice = standing.obstacle() or (
            "Every row of Data counts once, so that takes more rows."
            if observed
            else "Raise n or max_seconds, add a technique, or carry on with resume=."
        )
        width = f"{shortfall:.3g} times as wide as" if shortfall < 1e100 else "far wider than"
        message = f"The run ended after {done}, with an interval {width} the tolerance."
        return [Note("tolerance-not-met", f"{message} {advice}")]
    if ending == "time-limit" and (goal.n or goal.has_tolerance or observed):
        message = f"max_seconds={goal.max_seconds:g} ended the run after {done}. {_CARRY_ON}"
        return [Note(ending, message)]
    return []
