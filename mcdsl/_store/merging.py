"""Pooling independent runs of one target."""

from collections.abc import Iterable, Sequence

from attrs import evolve

from mcdsl._errors import ArgumentError, Note, SavedRunError
from mcdsl._estimate.estimate import Estimate, history_of, raise_doubts
from mcdsl._estimate.history import History
from mcdsl._estimate.pooling import pool, pooled_history, pooled_notes
from mcdsl._store.fingerprints.marks import Fingerprint


def merge(*estimates: Estimate | Iterable[Estimate]) -> Estimate:
    """Pool independent runs that estimate the same thing, whatever their techniques.

    The value is Σ wᵢ·valueᵢ and the variance Σ wᵢ²·stderrᵢ², with wᵢ = nᵢ/Σn. Plain runs give
    what one pass over all their draws would, and a quantile or a shortfall is that of all the
    runs' draws together. The result can be saved, merged again and resumed.
    Its `.seed` and `.level` are those of the first run.

    Args:
        estimates: the runs, or one list of them.

    Raises:
        SavedRunError: two of them share draws, or estimate different things.

    >>> from mcdsl import Normal, Sample
    >>> merge(*(Sample(Normal()).run(n=1000, seed=seed) for seed in (1, 2, 3))).n
    3000
    """
    runs = _listed(estimates)
    histories = [history_of(each, "merge") for each in runs]
    target, doubts = _common_target(histories)
    _require_independent(histories)
    first = runs[0]
    if len(runs) == 1:
        return first
    history = pooled_history(histories)
    history = evolve(history, target=target, notes=tuple(dict.fromkeys((*history.notes, *doubts))))
    plans = list(dict.fromkeys(each.plan for each in runs))
    alike = len(plans) == 1
    merged = Estimate(
        summary=pool([part.summary for part in history.parts]),
        layout=first._layout,
        seed=first.seed,
        seconds=sum(each.seconds for each in runs),
        level=first.level,
        plan=" | ".join(plans),
        controls=max(runs, key=lambda each: each.n).controls if alike else (),
        pipeline=first.pipeline if alike else None,
        notes=tuple(pooled_notes(history)),
        steps=(
            *(first._steps if alike else ()),
            f"Pool {len(runs):,} independent runs, each weighted by its n.",
        ),
        history=history,
    )
    raise_doubts(merged, stacklevel=2)
    return merged


def _listed(given: Sequence[object]) -> list[Estimate]:
    if len(given) == 1 and isinstance(given[0], Iterable) and not isinstance(given[0], str):
        given = list(given[0])
    if not given:
        raise ArgumentError("merge needs at least one estimate.")
    return given  # type: ignore[return-value]


def _common_target(histories: Sequence[History]) -> tuple[Fingerprint, list[Note]]:
    """All the runs' marks together, since two may share a mark that the first lacks."""
    first, target, doubts = histories[0], histories[0].target, []
    for place, history in enumerate(histories[1:], 2):
        cause = target.objection(history.target)
        if cause or history.picked != first.picked:
            other = next(
                (k for k, each in enumerate(histories, 1) if each.target.objection(history.target)),
                1,
            )
            raise SavedRunError(
                f"merge: runs {other} and {place} estimate different things: "
                f"{cause or 'they are different outputs'}. Merge only runs with the same source, "
                "Maps and targets; their techniques may differ."
            )
        doubts += target.doubts(history.target)
        target = history.target.updated(target)
    return target, doubts


def _require_independent(histories: Sequence[History]) -> None:
    if len(histories) > 1 and histories[0].observed:
        raise SavedRunError(
            "merge: these runs share draws, since they read the same rows of Data. One run "
            "already uses every row."
        )
    owners: dict[tuple[int, int], int] = {}
    for place, history in enumerate(histories, 1):
        for seed, lap in sorted(history.laps):
            if (owner := owners.setdefault((seed, lap), place)) != place:
                raise SavedRunError(
                    f"merge: runs {owner} and {place} share draws, from seed {seed}, so the pooled "
                    "interval would be too narrow. Give each run its own seed. A resumed or "
                    "merged run already holds the runs that it came from."
                )
