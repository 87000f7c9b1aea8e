"""Watching the parameters of laws that differ between draws, for values that no law has."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

from mcdsl._errors import FunctionError
from mcdsl._estimate.reading import Reading
from mcdsl._graph.node import Node, substitute
from mcdsl._graph.ops import flat
from mcdsl._graph.tracing.traced import build
from mcdsl._kernel.accumulators.counts import Count, Flags
from mcdsl._laws.inputs import Requirement
from mcdsl._laws.parameters import DOMAIN_ADVICE
from mcdsl._plan.watch import ImageValues, Watch


def watch_of(place: int, requirement: Requirement) -> Watch:
    node = flat(requirement.node) if requirement.node.shape else requirement.node

    def is_broken(values: Any) -> Any:
        broken = ~requirement.rule[0](values)
        return broken.any(axis=1) if node.shape else broken

    def flags(images: Sequence[ImageValues]) -> Sequence[Node]:
        found = []
        for image in images:
            (flag,) = substitute([build(is_broken, node)], image.draws)
            if image.weight is not None:
                # A proposal may go where the law does not.
                flag = build(lambda flag, weight: flag & (weight != 0), flag, image.weight)
            found.append(flag)
        return [functools.reduce(functools.partial(build, operator.or_), found)]

    def read(count: Count, reading: Reading) -> Reading:
        if count.found:
            raise FunctionError(
                f"{requirement.label} must be {requirement.rule[1]}, but on {count.found:,} of "
                f"{count.looked:,} draws it is not. {DOMAIN_ADVICE}"
            )
        return reading

    return Watch(Flags(f"outside_domain_{place}"), flags, read)
