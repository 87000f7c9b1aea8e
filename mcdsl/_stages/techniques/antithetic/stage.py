"""Antithetic variates."""

from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, PipelineError
from mcdsl._graph.node import Node, evaluate, leaves, ordered, substitute
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.capture import Values, capture, formula
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import LARGEST_UNIFORM, SMALLEST_UNIFORM, Noise, normal_to_uniform
from mcdsl._laws.probes import fixed_rng
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Image, Sampling, like
from mcdsl._stages.techniques.antithetic.mirror_check import require_preserved
from mcdsl._stages.techniques.antithetic.run_checks import keeps_the_law, leaves_a_mean
from mcdsl._values import spell, value_class

_PROBES = 31


@value_class
class Antithetic(Stage):
    """Averages each draw with its mirror image: (f(X) + f(m(X)))/2.

    The mirror `m` must preserve the law, which is checked. By default it reflects the law's base
    noise, z → -z or u → 1 - u. It helps when `f` is monotone, and a pair costs two evaluations.

    >>> import numpy as np
    >>> from mcdsl import Map, Sample, Uniform
    >>> estimate = (Sample(Uniform()) >> Map(np.exp) >> Antithetic()).run(n=1e6, seed=1)
    >>> round(estimate.variance_ratio)
    31
    """

    mirror: Any = None
    phase: ClassVar[Phase] = Phase.MIRROR
    _positional: ClassVar[int] = 1

    def __attrs_post_init__(self) -> None:
        if self.mirror is not None:
            require_function(self.mirror, "Antithetic")

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        plan.require_laws(label)
        check_limit(
            "mirrors", len(plan.sampling.images).bit_length(), label, "Each doubles a unit's cost."
        )
        if self.mirror is None:
            sampling = plan.sampling.in_base_noise(label)
            owned = [feed for feed in sampling.feeds if feed.owner is not None]
            mirrored = sampling.substitute({feed.leaf: _reflection(feed) for feed in owned}).images
            how, notes = "its image under reflected noise", ()
        else:
            values = capture(self.mirror, plan.inputs.seen, label)
            sampling, mirrored = _given_images(plan, _by_input(values, plan, label), label)
            how, notes = f"its image under {spell(self.mirror)}", values.notes  # type: ignore[assignment]
        return plan.changed(
            f"Pair each draw with {how}. The unit is the pair: Y ← (Y(draw) + Y(image))/2.",
            notes,
            sampling=evolve(sampling, images=sampling.images + mirrored),
            checks=tuple(dict.fromkeys([*plan.checks, keeps_the_law, leaves_a_mean])),
        )


def _reflection(feed: Feed) -> Node:
    if isinstance(feed.supply, Noise) and feed.supply.kind == "normal":
        return build(np.negative, feed.leaf)
    return build(lambda uniform: 1.0 - uniform, feed.leaf)


def _by_input(values: Values, plan: Plan, label: str) -> dict[Node, Node]:
    """The mirror's image of each input that it moves."""
    draw = plan.inputs.seen
    is_apart = len(values.nodes) > 1 and not any(node.shape for node in values.nodes)
    if (
        is_apart
        and values.names is None
        and [n.shape for n in draw.nodes] == [(len(values.nodes),)]
    ):
        values = evolve(values, nodes=(make("stack", *values.nodes, axis=1),))
    if values.names is not None:
        targets = [plan.inputs.named(name) for name in values.names]
    else:
        read = set(ordered(values.nodes, stop=set(draw.nodes)))
        asked = [node for node in draw.nodes if node in read]
        whole = len(values.nodes) == len(draw.nodes)
        targets = list(draw.nodes if whole else asked if draw.names else [])
    shapes = [node.shape for node in values.nodes]
    if [target and target.shape for target in targets] != shapes:
        raise FunctionError(
            f"{label} must return a draw of the same form as it takes: one value of the same "
            "shape for each input, as a tuple or as a dict of the named inputs that it moves."
        )
    images = {}
    for target, node in zip(targets, values.nodes, strict=True):
        if target is not None and node != target:
            advice = "Use Antithetic() with no mirror, which reflects the noise behind it."
            images[plan.inputs.require_leaf(target, label, advice)] = node
    return images


def _given_images(
    plan: Plan, mirror: dict[Node, Node], label: str
) -> tuple[Sampling, tuple[Image, ...]]:
    reflected = _reflected_inputs(plan, mirror)
    if len(reflected) < len(mirror):
        require_preserved(plan.inputs, mirror, label)
    if plan.sampling.weighted or len(reflected) == len(mirror):
        moved = [*mirror, *leaves(mirror.values())]
        sampling = plan.sampling.in_base_noise(label, moved)
        replacements = {
            sampling.feed_of(owner).leaf: _reflection(sampling.feed_of(owner))
            if owner in reflected
            else _carried_over(plan, sampling, owner, image, label)
            for owner, image in mirror.items()
        }
        return sampling, sampling.substitute(replacements).images
    images = []
    for image in plan.sampling.images:
        moved = substitute(list(mirror.values()), image.draws)
        typed = map(like, mirror, moved)
        images.append(Image({**image.draws, **dict(zip(mirror, typed, strict=True))}))
    return plan.sampling, tuple(images)


def _reflected_inputs(plan: Plan, mirror: dict[Node, Node]) -> set[Node]:
    """The inputs on which the mirror is the law's own reflection, typical draws and far ones."""
    laws = plan.inputs.laws
    candidates = [
        owner for owner in mirror if laws[owner].noise and leaves([mirror[owner]]) == [owner]
    ]
    found = set()
    for owner in candidates:
        sampling = Sampling.of({owner: laws[owner]}).in_base_noise("Antithetic")
        (feed,), draw = sampling.feeds, sampling.images[0].draws[owner]
        pair = [
            *substitute([mirror[owner]], {owner: draw}),
            *substitute([draw], {feed.leaf: _reflection(feed)}),
        ]
        noise = sampling.probe(fixed_rng(4), _PROBES)[feed.leaf]
        if isinstance(feed.supply, Noise) and feed.supply.kind == "normal":
            noise[::4] *= 2.5
        given, own = evaluate(pair, {feed.leaf: noise})
        if own.dtype.kind != "f" or given.dtype.kind not in "if":
            same = not laws[owner].discrete and (given == own).all()
        else:
            slack = 1e-10 * own.std(axis=0) + 1e-15 * np.abs(own)
            same = not laws[owner].discrete and (np.abs(given - own) <= slack).all()
        if same:
            found.add(owner)
    return found


def _carried_over(plan: Plan, sampling: Sampling, owner: Node, image: Node, label: str) -> Node:
    """The mirror as a map of the proposal's noise: to the law, through the mirror, and back."""
    laws = plan.inputs.laws
    refusal = PipelineError(
        f"{label} cannot be carried over to the proposal of Importance, because the law and the "
        "proposal are not invertible transforms of the same noise. Use Antithetic() with no mirror."
    )
    through_law = {}
    for each in dict.fromkeys([owner, *leaves([image])]):
        noise, feed = laws[each].noise, sampling.feed_of(each)
        if noise is None or not isinstance(feed.supply, Noise) or feed.supply.shape != noise.shape:
            raise refusal
        through_law[each] = formula(
            laws[each].transform, label, _as_kind(feed.leaf, feed.supply, noise)
        )
    try:
        back = formula(laws[owner].to_noise, label, substitute([image], through_law)[0])
    except NotImplementedError:
        raise refusal from None
    return _as_kind(back, laws[owner].noise, sampling.feed_of(owner).supply, clip=True)


def _as_kind(node: Node, source: Any, target: Any, clip: bool = False) -> Node:
    from scipy.special import ndtri

    if source.kind == "uniform" and clip:
        node = build(np.clip, node, SMALLEST_UNIFORM, LARGEST_UNIFORM)
    if source.kind == target.kind:
        return node
    return build(ndtri if target.kind == "normal" else normal_to_uniform, node)
