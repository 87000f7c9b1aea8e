"""From what the user wrote as `groups` to sets of factors."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, PipelineError, suggest
from mcdsl._limits import check_limit
from mcdsl._stages.targets.sensitivity.independence import NOT_RANDOM, Factors
from mcdsl._types import Array
from mcdsl._values import spell

Groups = dict[str, Array]
"""Under its label, the numbers of each group's factors."""

_COORDINATE = re.compile(r"(.*)\[(\s*-?\d+\s*(?:,\s*-?\d+\s*)*)\]", re.DOTALL)
_EXAMPLE = 'as in groups={"size": ["length", "width"], "load": "load"}'
_MOST_LISTED = 6


def as_groups(given: Any) -> Any:
    """`groups` as plain lists of names and positions, which later edits cannot change."""
    if given is None:
        return None
    if not (isinstance(given, Mapping) or _is_list(given)) or not len(given):
        raise ArgumentError(
            f"Sensitivity: groups must be a list or a dict of at least one group, {_EXAMPLE}, "
            f"not {spell(given)}."
        )
    if isinstance(given, Mapping):
        return {name: _as_group(each) for name, each in given.items()}
    return [_as_group(each) for each in given]


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range) or bool(getattr(given, "ndim", 0))


def _as_group(given: Any) -> Any:
    if _is_list(given) and len(given):
        return [_as_member(each) for each in given]
    return _as_member(given)


def _as_member(given: Any) -> str | int:
    if isinstance(given, str):
        return str(given)
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        return int(given)
    raise ArgumentError(
        f"Sensitivity: a group is a name, a position or a list of them, {_EXAMPLE}, "
        f"not {spell(given)}."
    )


def groups_of(given: Any, factors: Factors, outputs: int, label: str) -> Groups:
    count = factors.count if given is None else len(given)
    advice = "Each group has two indices for each output: give groups=, or fewer outputs."
    check_limit("outputs", (2 * count + 1) * outputs, label, advice)
    if given is None:
        found = [("+".join(factors.members(k)), np.array([k])) for k in range(count)]
    elif isinstance(given, Mapping):
        found = [(str(name), _group(each, factors, label)[1]) for name, each in given.items()]
    else:
        found = [_group(each, factors, label) for each in given]
    names = [name for name, _ in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ArgumentError(
            f"{label}: two groups are called {twice[0]!r}. Drop one, or name them in a dict."
        )
    return dict(found)


def _group(given: Any, factors: Factors, label: str) -> tuple[str, Array]:
    taken, names = [np.zeros(each.shape, bool) for each in factors.of_inputs], []
    for member in given if isinstance(given, list) else [given]:
        place, index = _located(member, factors, label)
        taken[place][index] = True
        names.append(factors.names[place] + (str(list(index)) if index else ""))
    pairs = list(zip(factors.of_inputs, taken, strict=True))
    inside = np.setdiff1d(np.concatenate([each[mask] for each, mask in pairs]), NOT_RANDOM)
    outside = np.concatenate([each[~mask] for each, mask in pairs])
    if not inside.size:
        raise ArgumentError(
            f"{label}: {_listed(names)} is constant, or computed from other inputs, and so has no "
            "share of its own. Name the inputs that it comes from."
        )
    if (split := np.intersect1d(inside, outside)).size:
        together = factors.members(split[0])
        what = _listed(together) if together[1:] else f"the coordinates of {together[0]}"
        raise PipelineError(
            f"{label}: {what} depend on each other, so they cannot be split: taking "
            f"{_listed(names)} alone from another draw would give draws of another law. Put them "
            "in one group, or sample independent inputs and combine them in a Map."
        )
    return "+".join(names), inside


def _located(member: str | int, factors: Factors, label: str) -> tuple[int, tuple[int, ...]]:
    """The input that a name or a position speaks of, and the coordinate if it speaks of one."""
    names = list(factors.names)
    if isinstance(member, int):
        if len(names) == 1 and factors.of_inputs[0].ndim:
            return 0, _within(names[0], (member,), factors.of_inputs[0], label)
        if not -len(names) <= member < len(names):
            raise ArgumentError(
                f"{label}: there are {len(names)} input(s), so none is number {member}. "
                "The first is number 0."
            )
        return member, ()
    if member in names:
        return names.index(member), ()
    if not (found := _COORDINATE.fullmatch(member)) or found[1] not in names:
        raise ArgumentError(f"{label}: no input is named {member!r}. {suggest(member, names)}")
    place, index = names.index(found[1]), tuple(map(int, found[2].split(",")))
    return place, _within(found[1], index, factors.of_inputs[place], label)


def _within(name: str, index: tuple[int, ...], factors: Array, label: str) -> tuple[int, ...]:
    pairs = list(zip(index, factors.shape, strict=False))
    if len(index) > factors.ndim or not all(-size <= each < size for each, size in pairs):
        raise ArgumentError(
            f"{label}: a draw of {name} has shape {factors.shape}, so there is no "
            f"{name}{list(index)}."
        )
    return tuple(each % size for each, size in pairs)


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_LISTED:
        names = [*names[: _MOST_LISTED - 1], f"{len(names) - _MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
