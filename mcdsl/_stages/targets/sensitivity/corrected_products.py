"""A design's products, with the share of a surrogate g in them replaced by its exact mean."""

import functools
from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mcdsl._stages.targets.sensitivity.basis import Basis
from mcdsl._stages.targets.sensitivity.design import products
from mcdsl._stages.targets.sensitivity.fitting import Fit, Tables, value_of
from mcdsl._types import Array


@frozen(eq=False, slots=False)
class CorrectedProducts:
    """Each part of the variance is that of g, that of r = Y - g, and twice their covariance.

    The terms of g are orthonormal, so a part of g is a sum of some of them, and its variance that
    of their squared coefficients. `inside` tells, for each group, which coordinates belong to it.
    """

    fit: Fit
    bases: Sequence[Basis]
    inside: Array

    @functools.cached_property
    def _counted(self) -> Array:
        """For each product, which terms count in it: all, those within a group, or touching it."""
        shares = [[[row[k] for k, _ in term] for term in self.fit.terms] for row in self.inside]
        rows = [list(map(how, each)) for how in (all, any) for each in shares]
        return np.array([[True] * len(self.fit.terms), *rows])

    def __call__(self, first: Array, second: Array, outputs: Array) -> Array:
        """From the noise of both draws and each evaluation's outputs, with a row for each unit."""
        fit, groups = self.fit, len(self.inside)
        tables = self._tables(first), self._tables(second)
        on_a, on_b = (np.array([value_of(term, each) for term in fit.terms]) for each in tables)
        # From here on arrays have a row for each output, and a column for each unit.
        weights, evaluated = fit.coefficients.T, outputs.transpose(1, 2, 0) - fit.means[:, None]
        residuals = evaluated - weights @ on_a
        residuals[1] = evaluated[1] - weights @ on_b
        for mix, inside, touched in zip(
            residuals[2:], self.inside, self._counted[-groups:], strict=True
        ):
            mixed = {k: tables[int(inside[k])][k] for k in tables[0]}
            changes = [value_of(fit.terms[k], mixed) - on_a[k] for k in np.flatnonzero(touched)]
            mix -= weights[:, touched] @ np.reshape(changes, (-1, len(first)))
        a, b, *mixes = residuals
        parts = self._counted[:, None] * weights
        exact = (parts * weights).sum(axis=-1)
        columns: Array = np.array(products(a, b, mixes)) + (parts @ on_a) * a + (parts @ on_b) * b
        columns += exact[..., None]
        # A total that is smaller than the variance of r is better estimated as it stands.
        for group, output in np.argwhere(exact[-groups:] < fit.left * exact[0]):
            change = evaluated[2 + group, output] - evaluated[0, output]
            columns[group - groups, output] = 0.5 * change * change
        return columns.transpose(2, 0, 1)

    def _tables(self, noise: Array) -> Tables:
        used: dict[int, list[int]] = {}
        for coordinate, place in {pair for term in self.fit.terms for pair in term}:
            used.setdefault(coordinate, []).append(place)
        return {k: self.bases[k](noise[:, k], places) for k, places in used.items()}
