"""Laws: transforms of base noise, with samplers and densities."""

from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.builtin.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.builtin.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.rejection import Rejection
from mcdsl._laws.from_functions.transformed import InverseCDF, Transformed
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Choice",
    "Exponential",
    "Gamma",
    "InverseCDF",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Pareto",
    "Poisson",
    "Rejection",
    "StudentT",
    "Transformed",
    "Uniform",
    "Weibull",
]
