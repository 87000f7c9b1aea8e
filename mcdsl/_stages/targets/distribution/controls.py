"""Controls for sums that are known only section by section."""

import numpy as np
from attrs import frozen

from mcdsl._estimate.crossing import deviations
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.regression import DOF_FOR_EACH_COEFFICIENT, cross_fitted
from mcdsl._estimate.readout.subject import Subject
from mcdsl._kernel.accumulators.moments import whitening
from mcdsl._types import Array


@frozen(eq=False)
class SectionFit:
    """A regression over the sections that hold draws. Each is controlled by the fit of the others.

    Attributes:
        basis: the combinations of the controls that are used, a column for each.
        regressors: each section's deviation in those. `distance` is their mean less the exact one.
    """

    sizes: Array
    basis: Array
    regressors: Array
    distance: Array

    @classmethod
    def of(cls, sizes: Array, sums: Array, subject: Subject, reading: Reading) -> "SectionFit":
        """`sums` are those of the controls, in the order of their columns."""
        filled, total = sizes > 0, sizes.sum()
        count = int(filled.sum())
        if not subject.stored or count < 2:
            return cls(sizes, np.zeros((sums.shape[1], 0)), np.zeros((count, 0)), np.zeros(0))
        fitted = dict(zip(subject.controls, reading.coefficients, strict=True))
        of_aims = np.hstack([fitted[control] for control in subject.stored]).T
        means = np.concatenate([np.ravel(control.mean.value) for control in subject.stored])
        gaps = sums - np.outer(sizes, means)
        moves = deviations(gaps, sizes)[filled] * count / total
        # The scale of a control is its own affair, and its square may overflow.
        scale = np.where(moves.any(axis=0), np.abs(moves).max(axis=0), 1.0)
        moves, of_aims = moves / scale, of_aims * scale[:, None]
        covariance = moves.T @ moves / (count * (count - 1))
        # A control that the aims could not use did not vary, or had its mean contradicted.
        chosen = np.eye(len(means))[:, of_aims.any(axis=1)]
        basis = whitening(chosen.T @ covariance @ chosen, chosen)
        if basis.shape[1] > (affordable := (count - 1) // DOF_FOR_EACH_COEFFICIENT):
            basis = whitening(of_aims.T @ covariance @ of_aims, of_aims)[:, ::-1][:, :affordable]
        distance = gaps.sum(axis=0) / total / scale @ basis
        return cls(sizes, basis / scale[:, None], moves @ basis, distance)

    @property
    def freedom(self) -> float:
        return len(self.regressors) - 1.0 - len(self.distance)

    def shift(self, totals: Array) -> Array:
        """What the controls add to each section's total."""
        shift, filled = np.zeros(len(totals)), self.sizes > 0
        if self.distance.size:
            own = deviations(totals, self.sizes)[filled, None]
            left = cross_fitted(own, self.regressors, self.regressors + self.distance)
            shift[filled] = (left - own)[:, 0]
        return shift

    def coefficients(self, totals: Array) -> Array:
        """Those of the controls, for the mean behind these totals."""
        own, count = deviations(totals, self.sizes)[self.sizes > 0], len(self.regressors)
        found: Array = self.basis @ (own @ self.regressors) / max(count - 1, 1) / self.sizes.sum()
        return found
