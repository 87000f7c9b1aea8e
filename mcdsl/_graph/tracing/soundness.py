"""The checks on a function that must be called as it is, and the way to call it that they find."""

import contextlib
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError
from mcdsl._graph.node import has_opaque
from mcdsl._graph.tracing.agreement import (
    REPEATS_WITHIN,
    agree,
    extreme_rows,
    mixing,
    rows_of,
    unrepeatable,
)
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.survey import Survey
from mcdsl._graph.tracing.values import Values
from mcdsl._types import Array

_MOST_FAR_DRAWS = 6
# Far probes come in order of their spread, and this share reaches twice the law's own.
_PLAUSIBLE_SHARE = 0.2


def sound_call(
    call: Call, given: Values, results: list[Array], label: str, suspicion: str | None
) -> tuple[Call, list[Array]]:
    """How to call the function, and what it then gives on the probes. It may be refused.

    Args:
        call: the call on a whole batch, which gave `results`.
        suspicion: what the function does across draws, if tracing saw it do so.
    """
    survey = Survey(call, given.probes)
    if not agree(results, survey.results):
        raise unrepeatable(label, call.advice)
    if survey.caught and (singly := _one_at_a_time(call, given, survey)) is not None:
        return evolve(call, looped=True), singly
    _require_one_value_each(results, len(given.probes[0]), label, suspicion, call.advice.axes)
    _require_unmixed(call, given, results, label, suspicion)
    return evolve(call, most_draws=survey.most_draws), results


def _one_at_a_time(call: Call, given: Values, batch: Survey) -> list[Array] | None:
    """The results draw by draw, if what the function caught came of being given a batch."""
    looped, draws = evolve(call, looped=True), len(given.probes[0])
    try:
        singles = [Survey(looped, rows_of(given.probes, slice(i, i + 1))) for i in range(draws)]
        results = [np.concatenate(each) for each in zip(*(s.results for s in singles), strict=True)]
    except Exception:
        return None
    if all(batch.caught.keys() <= each.caught.keys() for each in singles):
        return None
    if all(part.shape[:1] == (draws,) for part in batch.results):
        # Code for a batch takes the entries of one draw for draws, or indexes an axis too many.
        if [part.shape for part in results] != [part.shape for part in batch.results]:
            return None
        if all(any(key[2] is IndexError for key in each.caught) for each in singles):
            return None
        # It has a loop of its own, and catches the same errors of the same draws.
        caught = sum((each.caught for each in singles[1:]), singles[0].caught)
        if caught == batch.caught and agree(results, batch.results):
            return None
    return results


def _require_one_value_each(
    results: Sequence[Array], draws: int, label: str, suspicion: str | None, advice: str
) -> None:
    for result in results:
        if result.dtype == object and result.ndim == 0 and result.item() is None:
            raise FunctionError(f"{label} returned None. Is a `return` missing?")
        if result.ndim == 0 and result.dtype.kind in "OUS":
            raise FunctionError(
                f"{label} returned {result.item()!r}. Return a number for each draw."
            )
        if result.shape[:1] != (draws,) and (result.ndim or len(results) == 1 or suspicion):
            cause = f": {suspicion}" if suspicion else ""
            raise FunctionError(
                f"{label} returned shape {result.shape} for {draws} draws, so it has the wrong "
                f"length or mixes draws{cause}. Return one value for each draw. {advice}"
            )


def _require_unmixed(
    call: Call, given: Values, results: list[Array], label: str, suspicion: str | None
) -> None:
    if not _same_in_parts(call, given.probes, results):
        raise mixing(label, suspicion, call.advice)
    varies = _varies(results)
    # Far draws are dear where they come through another function that is called as it is.
    if varies and has_opaque(given.nodes):
        return
    far: Sequence[Array] = ()
    far_results = None
    # The function, or one before it, may be undefined so far out.
    with contextlib.suppress(Exception):
        far = given.far_probes()
        # A rare event shows nothing on typical draws.
        far_results = None if varies else call(*far)[1]
    if far_results is not None and not _same_in_parts(call, far, far_results):
        raise mixing(label, suspicion, call.advice)
    if suspicion and not varies and not _varies(far_results or ()):
        raise mixing(label, suspicion, call.advice)
    if far and not _same_beside(call, given.probes, results, far):
        raise mixing(label, suspicion, call.advice)


def _varies(results: Sequence[Array]) -> bool:
    return any(result.ndim and (result != result[:1]).any() for result in results)


def _same_in_parts(call: Call, probes: Sequence[Array], results: Sequence[Array]) -> bool:
    draws = len(probes[0])
    first = probes[0].reshape(draws, -1)[:, 0]
    ranked = np.argsort(first.astype(str) if first.dtype == object else first)
    for rows in (ranked[: draws // 3][::-1], ranked[draws // 3 :], np.array([draws - 1, 0])):
        try:
            parts = call(*rows_of(probes, rows))[1]
        except Exception:
            return False
        if not agree(rows_of(results, rows), parts, REPEATS_WITHIN, results):
            return False
    return True


def _same_beside(
    call: Call, probes: Sequence[Array], results: Sequence[Array], far: Sequence[Array]
) -> bool:
    """Whether typical draws keep their values beside extreme ones, as a large block has."""
    draws = len(probes[0])
    kept = np.array(list(dict.fromkeys([*extreme_rows(results)[:4], 0, draws // 2, draws - 1])))
    # Only such draws as a long run could meet, since a function's work may grow with its input.
    plausible = rows_of(far, slice(int(len(far[0]) * _PLAUSIBLE_SHARE)))
    added = np.array(extreme_rows(plausible)[:_MOST_FAR_DRAWS], int)
    joined = [
        np.concatenate([near[kept], out[added]]) for near, out in zip(probes, far, strict=True)
    ]
    try:
        parts = call(*joined)[1]
    except Exception:
        return True
    # What overflows so far out says nothing of real draws.
    if any(part.dtype.kind in "fc" and not np.isfinite(part).all() for part in parts):
        return True
    return agree(rows_of(results, kept), rows_of(parts, slice(len(kept))), REPEATS_WITHIN, results)
