"""Fitting the coefficients of controls on independent units, and the error that is left."""

import numpy as np
from attrs import frozen

from mcdsl._kernel.accumulators.moments import whitening
from mcdsl._kernel.points import Pooled
from mcdsl._types import Array

EPSILON = float(np.finfo(float).eps)
DOF_FOR_EACH_COEFFICIENT = 4


@frozen(eq=False)
class Fit:
    """`resolution` is the variance below which rounding hides what the controls leave."""

    value: Array
    covariance: Array
    dof: float
    coefficients: Array
    resolution: Array


def fit_controls(pooled: Pooled, outputs: int, controls: Array, gaps: Array) -> Fit:
    """Regress the first `outputs` columns on the columns `controls`.

    Args:
        gaps: each control's sample mean less its exact mean.
    """
    own = pooled.covariance[:outputs, :outputs]
    value = pooled.mean[:outputs]
    among = pooled.covariance[np.ix_(controls, controls)]
    basis = whitening(among, np.eye(len(controls)))
    affordable = int(pooled.dof // DOF_FOR_EACH_COEFFICIENT)
    if pooled.replicates is not None and basis.shape[1] > affordable:
        # Too few replicates for so many coefficients: the points say how to combine the
        # controls, and the replicates how much of that combination to use.
        combined = least_squares(pooled.spread, slice(0, outputs), controls).T
        basis = whitening(combined.T @ among @ combined, combined)[:, ::-1][:, :affordable]
    if basis.shape[1] >= pooled.dof:
        basis = basis[:, :0]
    if not basis.size:
        return Fit(value, own, pooled.dof, np.zeros((outputs, len(controls))), np.zeros(outputs))
    loadings = pooled.covariance[:outputs, controls] @ basis
    distance = gaps @ basis
    dof = pooled.dof - basis.shape[1]
    if pooled.replicates is not None:
        regressors = pooled.replicates[:, controls] @ basis
        left = cross_fitted(pooled.replicates[:, :outputs], regressors, regressors + distance)
        deviations = left - left.mean(axis=0)
        covariance = deviations.T @ deviations / (len(left) * pooled.dof)
        resolution = (16 * EPSILON) ** 2 * np.diag(own)
        return Fit(value + left.mean(axis=0), covariance, dof, loadings @ basis.T, resolution)
    # Least squares pays for each coefficient, and for extrapolating to the exact means.
    inflation = (pooled.dof + distance @ distance) / dof
    covariance = (own - loadings @ loadings.T) * inflation
    resolution = 8 * EPSILON * np.diag(own) * inflation
    return Fit(value - loadings @ distance, covariance, dof, loadings @ basis.T, resolution)


def cross_fitted(outputs: Array, regressors: Array, gaps: Array) -> Array:
    """Each replicate controlled with the coefficients that the others give.

    A fit on all of so few units would be biased by up to a quarter of its standard error.
    """
    count = len(outputs)
    spread = count * (count - 1)
    coefficients = regressors.T @ outputs / spread
    freedom = 1 - 1 / count - np.square(regressors).sum(axis=1) / spread
    # Where one replicate alone moves a control, the others can say nothing about it.
    alone = freedom < 1e-9
    surprises = (outputs - regressors @ coefficients) / np.where(alone, 1, freedom)[:, None]
    influence = (gaps * regressors).sum(axis=1, keepdims=True) / spread
    controlled: Array = outputs - ~alone[:, None] * (gaps @ coefficients - influence * surprises)
    return controlled


def least_squares(covariance: Array, outputs: slice, controls: Array | slice) -> Array:
    """The coefficients of the columns `controls`, with a row for each of the columns `outputs`."""
    among = covariance[controls][:, controls]
    white = whitening(among, np.eye(len(among)))
    coefficients: Array = covariance[outputs][:, controls] @ white @ white.T
    return coefficients
