"""Gaussian mixtures as proposals for a standard normal vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._stages.techniques.importance.product import Product
from mcdsl._types import Array, Json


@frozen(eq=False)
class Gaussian:
    """A normal law with spread `stds` along orthonormal `axes` (rows), and `scale` across them."""

    mean: Array
    axes: Array
    stds: Array
    scale: float = 1.0

    @classmethod
    def at(cls, mean: Array, scale: float = 1.0) -> "Gaussian":
        return cls(mean, np.zeros((0, len(mean))), np.zeros(0), scale)

    @property
    def is_narrow(self) -> bool:
        return bool(self.scale < 1 or (self.stds < 1).any())

    def broadened(self, least: float = 1.0) -> "Gaussian":
        """No narrower than the law in any direction, so that the weights' variance is finite."""
        scale = max(self.scale, least)
        wide = (self.stds > least) | (scale > least)
        return Gaussian(self.mean, self.axes[wide], np.maximum(self.stds[wide], least), scale)

    def stretched(self, factor: float) -> "Gaussian":
        """Wider by `factor` where it is narrower than the law."""

        def stretch(spread: Any) -> Any:
            return np.maximum(spread, np.minimum(spread * factor, 1))

        return evolve(self, stds=stretch(self.stds), scale=float(stretch(self.scale)))


class Mixture:
    """Its methods take points as the columns of an array of shape (dimensions, points).

    The parts' axes must leave out the coordinates that have plateaus. The `products` have the last
    of the shares.
    """

    def __init__(
        self,
        parts: Sequence[Gaussian],
        shares: Any,
        plateaus: Plateaus | None = None,
        products: Sequence[Product] = (),
    ) -> None:
        self.parts, self.products = list(parts), list(products)
        self.shares = np.asarray(shares, float) / np.sum(shares)
        self._means = np.array([part.mean for part in parts])
        self._scales = np.array([part.scale for part in parts])
        self._scaled = bool((self._scales != 1).any())
        self._plateaus = None if self._scaled else plateaus
        if self._plateaus is not None:
            # What each plateau adds beyond the constant below.
            self._steps = [
                each + self._means**2 / 2 for each in self._plateaus.log_ratios(self._means)
            ]
        self._axes = np.vstack([part.axes for part in parts])
        owners = np.repeat(np.arange(len(parts)), [len(part.stds) for part in parts])
        owned = owners == np.arange(len(parts))[:, None]
        stds = np.concatenate([part.stds for part in parts])
        self._stretch = (owned * (stds - self._scales[owners])).T
        self._curvature = owned * (self._scales[owners] ** -2 - stds**-2) / 2
        self._centres = np.einsum("ij,ij->i", self._axes, self._means[owners])[:, None]
        self._slopes = self._means / self._scales[:, None] ** 2
        log_volume = owned @ np.log(stds / self._scales[owners]) + self._means.shape[1] * np.log(
            self._scales
        )
        self._constants = -log_volume - np.einsum("ij,ij->i", self._slopes, self._means) / 2

    def to_json(self) -> Json:
        saved: list[Json] = [
            {
                "share": share,
                "mean": p.mean.tolist(),
                "axes": p.axes.tolist(),
                "stds": p.stds.tolist(),
                "scale": p.scale,
            }
            for share, p in zip(self.shares.tolist(), self.parts, strict=False)
        ]
        tilted = zip(self.shares[len(saved) :].tolist(), self.products, strict=True)
        return saved + [{"share": share, **product.to_json()} for share, product in tilted]

    @classmethod
    def from_json(cls, saved: Json, plateaus: Plateaus | None) -> "Mixture":
        parts = [
            Gaussian(
                np.array(p["mean"]),
                np.reshape(p["axes"], (-1, len(p["mean"]))),
                np.array(p["stds"]),
                p["scale"],
            )
            for p in saved
            if "mean" in p
        ]
        products = [Product.from_json(each) for each in saved[len(parts) :]]
        return cls(parts, [p["share"] for p in saved], plateaus, products)

    def place(self, normals: Array, selector: Array) -> Array:
        """Points of the mixture from standard normals, and a uniform that picks each one's part."""
        edges = np.cumsum(self.shares)[:-1]
        if len(edges) > 8:
            chosen = np.searchsorted(edges, selector)
        else:
            chosen = (selector > edges[:, None]).sum(axis=0, dtype=np.uint8).astype(np.intp)
        points: Array = self._means.T.take(chosen, axis=1, mode="clip")
        points += normals * self._scales.take(chosen, mode="clip") if self._scaled else normals
        if len(self._axes):
            along = np.dot(self._axes, normals)
            along *= self._stretch.take(chosen, axis=1, mode="clip")
            points += np.dot(self._axes.T, along)
        for place, product in enumerate(self.products, len(self.parts)):
            own = np.flatnonzero(chosen == place)
            points[:, own] = product.place(normals[:, own])
        return points

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.place(
            rng.standard_normal((self._means.shape[1], n)), (np.arange(n) + rng.random()) / n
        )

    def log_ratios(self, points: Array) -> Array:
        """Each part's log density over the standard normal's, with a row for each part."""
        if self._plateaus is None:
            ratios: Array = np.dot(self._slopes, points)
        else:
            sides = zip((*self._steps, self._slopes), self._plateaus.sides(points), strict=True)
            ratios = np.sum([np.dot(factors, side) for factors, side in sides], axis=0)
        ratios += self._constants[:, None]
        if self._scaled:
            ratios += np.outer((1 - self._scales**-2) / 2, np.einsum("ij,ij->j", points, points))
        if len(self._axes):
            along = np.dot(self._axes, points)
            along -= self._centres
            ratios += np.dot(self._curvature, np.square(along, out=along))
        if self.products:
            return np.vstack([ratios, *(each.log_ratio(points) for each in self.products)])
        return ratios

    def log_weight(self, points: Array) -> Array:
        """The log of the standard normal density over the mixture's."""
        ratios = self.log_ratios(points)
        top = ratios.max(axis=0)
        ratios -= top
        # exp is slow where it underflows.
        np.maximum(ratios, -60.0, out=ratios)
        total: Array = np.dot(self.shares, np.exp(ratios, out=ratios))
        top += np.log(total, out=total)
        weight: Array = -top
        return weight
