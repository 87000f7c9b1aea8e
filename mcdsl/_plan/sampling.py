"""The law slot of a plan: from what the points fill, to the draws and their weight."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from attrs import evolve, field, frozen

from mcdsl._errors import PipelineError
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node, leaf, substitute
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.capture import Values, formula
from mcdsl._kernel.random_draws import Supply, fill_at_random
from mcdsl._laws.base import Law, Noise, normal_to_uniform
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array, Shape

Normals = Callable[[Shape], Array]


@frozen(eq=False)
class Feed:
    """A leaf that the points fill, on behalf of the input `owner` if of any."""

    leaf: Node
    supply: Supply
    owner: Node | None = None


@frozen(eq=False)
class Image:
    """One evaluation within a unit: each input's draw as a graph over the feeds, and its weight."""

    draws: Mapping[Node, Node]
    log_weight: Node | None = None

    def substitute(self, replacements: Mapping[Node, Node]) -> "Image":
        weights = [] if self.log_weight is None else [self.log_weight]
        nodes = substitute([*self.draws.values(), *weights], replacements)
        return Image(dict(zip(self.draws, nodes, strict=False)), nodes[-1] if weights else None)


@frozen(eq=False)
class Combination:
    """What an image gives in place of the integrand, where that takes several evaluations of it.

    Its graphs are over the keys of an image's draws, which may hold further, independent draws.

    Attributes:
        evaluations: for each evaluation, the draw of each input.
        values: what is made of those evaluations.
        excess: for each of `values`, if for any, a graph of mean 0 that is subtracted from it.
        mark: equal for two combinations of one integrand only if they have the same means.
    """

    evaluations: tuple[Mapping[Node, Node], ...]
    values: Values
    excess: tuple[Node, ...] = ()
    mark: str = ""


@frozen(eq=False)
class Sampling:
    """A unit is the average of its images: one draw, or a draw and its mirror images.

    Attributes:
        combination: what each image gives, if not the integrand itself.
        leading: the direction that matters most, where that is known, as a column of weights
            for each feed of normal noise.
        missed: draws of the original law that the sampling can never produce.
    """

    feeds: tuple[Feed, ...]
    images: tuple[Image, ...]
    leading: Mapping[Node, Array] = field(factory=dict)
    missed: Mapping[Node, Array] = field(factory=dict)
    combination: Combination | None = None

    @classmethod
    def of(cls, supplies: Mapping[Node, Supply]) -> "Sampling":
        """Each input drawn from its own supply."""
        feeds = tuple(Feed(node, supply, node) for node, supply in supplies.items())
        return cls(feeds, (Image({node: node for node in supplies}),))

    @property
    def weighted(self) -> bool:
        return self.images[0].log_weight is not None

    @property
    def evaluations(self) -> int:
        """How often a unit evaluates the integrand."""
        return len(self.images) * (len(self.combination.evaluations) if self.combination else 1)

    def evaluated_draws(self) -> list[Mapping[Node, Node]]:
        """For each evaluation within a unit, each input's draw as a graph over the feeds."""
        if self.combination is None:
            return [image.draws for image in self.images]
        each_one, draws = self.combination.evaluations, list[Mapping[Node, Node]]()
        distinct = list({node: None for each in each_one for node in each.values()})
        for image in self.images:
            drawn = dict(zip(distinct, substitute(distinct, image.draws), strict=True))
            draws += [{name: drawn[node] for name, node in each.items()} for each in each_one]
        return draws

    def substitute(self, replacements: Mapping[Node, Node]) -> "Sampling":
        return evolve(self, images=tuple(image.substitute(replacements) for image in self.images))

    def feed_of(self, owner: Node) -> Feed:
        return next(feed for feed in self.feeds if feed.owner == owner)

    def in_base_noise(self, label: str, owners: Collection[Node] | None = None) -> "Sampling":
        """The same sampling with these inputs (by default, all) drawn as transforms of noise."""
        feeds, replacements = [], {}
        for feed in self.feeds:
            law = feed.supply
            if isinstance(law, Law) and (owners is None or feed.owner in owners):
                if law.noise is None:
                    raise PipelineError(
                        f"{label} works on the base noise of a law, and {law!r} is not a "
                        "transform of base noise. Give the law by its quantile function "
                        "(InverseCDF), or leave this technique out."
                    )
                noise = noise_leaf(feed.leaf.params["name"], law.noise)
                replacements[feed.leaf] = like(feed.leaf, formula(law.transform, repr(law), noise))
                feed = Feed(noise, law.noise, feed.owner)
            feeds.append(feed)
        return evolve(self.substitute(replacements), feeds=tuple(feeds)) if replacements else self

    def finished(self) -> "Sampling":
        """Ready to compile: only laws with a sampler of their own are left to use it."""
        return self.in_base_noise(
            "Sample",
            [
                feed.owner
                for feed in self.feeds
                if feed.owner and isinstance(feed.supply, Law) and not feed.supply.has_sampler
            ],
        )

    def with_bare_samplers(self) -> "Sampling":
        """The same draws, where the graph does all that a law does to another law's samples."""
        sampling = self
        for place, feed in enumerate(self.feeds):
            while isinstance(law := feed.supply, Law) and (parts := law._inner_and_function):
                inner, function = parts
                dtype = inner.sample(fixed_rng(), 2).dtype
                bare = leaf(f"bare_{feed.leaf.params['name']}", inner.draw_shape, dtype, "sample")
                draw = like(feed.leaf, formula(function, repr(law), bare))
                sampling, feed = (
                    sampling.substitute({feed.leaf: draw}),
                    Feed(bare, inner, feed.owner),
                )
                feeds = (*sampling.feeds[:place], feed, *sampling.feeds[place + 1 :])
                sampling = evolve(sampling, feeds=feeds)
        return sampling

    def probe(
        self, rng: np.random.Generator, n: int, normals: Normals | None = None
    ) -> dict[Node, Array]:
        """Values for the feeds at random, or made from the given source of normals."""
        inputs = [allocate(n, feed.leaf.shape, feed.leaf.dtype) for feed in self.feeds]
        supplies = [feed.supply or Noise("uniform", feed.leaf.shape) for feed in self.feeds]
        with np.errstate(all="ignore"):
            fill_at_random(supplies, inputs, rng)
            if normals is not None:
                _refill(supplies, inputs, normals)
        return {feed.leaf: values for feed, values in zip(self.feeds, inputs, strict=True)}


def like(draw: Node, node: Node) -> Node:
    """`node` in the type that functions of `draw` were traced for."""
    numeric = draw.dtype.kind in "biuf" and node.dtype != draw.dtype
    return make("astype", node, dtype=draw.dtype.name) if numeric else node


def noise_leaf(name: str, noise: Noise) -> Node:
    return leaf(f"{'z' if noise.kind == 'normal' else 'u'}_{name}", noise.shape, role="noise")


def _refill(supplies: Sequence[Supply], inputs: Sequence[Array], normals: Normals) -> None:
    for supply, block in zip(supplies, inputs, strict=True):
        if isinstance(supply, Noise):
            drawn = normals(supply.shape)
            is_normal = supply.kind == "normal"
            block[...] = drawn if is_normal else np.maximum(normal_to_uniform(drawn), 2**-53)
        elif supply is not None and supply.noise is not None:
            block[...] = supply.from_normal(normals(supply.noise.shape))
