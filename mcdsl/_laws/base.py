"""What every law offers. A new law overrides the parts that it has."""

import math
from typing import Any, ClassVar, Literal, Self

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.blocks import allocate
from mcdsl._laws.noise import fill_noise
from mcdsl._laws.piles import Pile
from mcdsl._types import Array, Function, Shape
from mcdsl._values import Value

Placement = Literal["random", "strata", "even"]
"""How a run places its points: independently, in strata of one direction, or evenly in all."""

SMALLEST_UNIFORM = 1e-300
LARGEST_UNIFORM = 1 - 2**-53


@frozen
class Noise:
    """Independent standard normals, or uniforms strictly inside (0, 1), of one draw's shape."""

    kind: Literal["normal", "uniform"]
    shape: Shape = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Law(Value):
    """A probability law.

    Methods take and give batches whose first axis counts draws. They are ordinary numpy code,
    traced into the kernel where they can be. A law needs `noise` and `transform`, or `sample`.

    >>> from mcdsl import Sample
    >>> class Rayleigh(Law):
    ...     noise = Noise("uniform")
    ...     def transform(self, noise):
    ...         return np.sqrt(-2 * np.log(noise))
    >>> round(Sample(Rayleigh()).run(n=1e6, seed=1).value, 2)
    1.25
    """

    _draw_arguments: ClassVar[int | None] = 1

    @property
    def draw_shape(self) -> Shape:
        """The shape of one draw."""
        return ()

    @property
    def noise(self) -> Noise | None:
        """The base noise that `transform` takes, or None if the law is no transform of noise."""
        return None

    @property
    def has_sampler(self) -> bool:
        """Whether `sample` is the way to draw when no technique needs the base noise."""
        return self.noise is None

    @property
    def discrete(self) -> bool:
        """Whether `log_density` is of a probability mass."""
        return False

    @property
    def support(self) -> tuple[Any, Any]:
        """Bounds on each coordinate of a draw."""
        return -math.inf, math.inf

    @property
    def caveats(self) -> tuple[Any, ...]:
        """Notes for every estimate made with this law."""
        return ()

    @property
    def inexactness(self) -> float:
        """A bound on the bias that tables and solvers leave in `transform`, apart from rounding.

        It is in standard deviations of a monotone function of the draw. For one number, a bound
        on the relative error of the smaller tail's probability will do.
        """
        return 0.0

    @property
    def _piles(self) -> tuple[Pile, ...]:
        """Where draws round to an end of the support."""
        return ()

    @property
    def _sampler_cost(self) -> float:
        """Rough nanoseconds that `sample` takes for each value."""
        return 25.0

    @property
    def _inner_and_function(self) -> "tuple[Law, Function] | None":
        """Another law and a function of its draws, if that is how `sample` works."""
        return None

    def transform(self, noise: Any) -> Any:
        """Draws from base noise. Reflecting the noise gives the law's own mirror."""
        raise NotImplementedError

    def from_normal(self, normal: Any) -> Any:
        """Draws from standard normals. Override it to reach tails beyond 1e-16."""
        is_normal = self.noise is not None and self.noise.kind == "normal"
        return self.transform(normal if is_normal else normal_to_uniform(normal))

    def to_noise(self, draws: Any) -> Any:
        """The inverse of `transform`, where there is one."""
        raise NotImplementedError

    def log_density(self, draws: Any) -> Any:
        """The log density or mass of each whole draw, -inf outside the support."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """`n` independent draws."""
        if self.noise is None:
            raise NotImplementedError(
                f"{type(self).__name__} needs `sample`, or `noise` and `transform`."
            )
        with np.errstate(all="ignore"):
            return np.asarray(self.transform(draw_noise(self.noise, rng, n)))

    def equivalent(self) -> "Law":
        """The same law in terms of the public ones, where this is another spelling of it."""
        return self

    def suited_to(self, placement: Placement) -> Self:
        """The same law, built from its noise in the way that suits the points."""
        return self

    def require_bound(self) -> None:
        if symbols := sorted(self._symbols()):
            raise unbound_error(self, symbols)


def draw_noise(noise: Noise, rng: np.random.Generator, n: int) -> Array:
    block = allocate(n, noise.shape)
    fill_noise(noise.kind, rng, block)
    return block


def unbound_error(holder: object, symbols: list[str]) -> ArgumentError:
    return ArgumentError(
        f"{holder!r}: {', '.join(symbols)} is unbound. "
        f"Give it a value with pipeline.bind({symbols[0]}=...)."
    )


def normal_to_uniform(normal: Any) -> Any:
    from scipy.special import ndtr

    return np.clip(ndtr(normal), SMALLEST_UNIFORM, LARGEST_UNIFORM)


def sum_over_coordinates(values: Any) -> Any:
    return values.sum(axis=tuple(range(1, values.ndim))) if values.ndim > 1 else values
