"""Laws: transforms of base noise, with samplers and densities."""

from mcdsl._laws.choice import Choice
from mcdsl._laws.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.multivariate_normal import MultivariateNormal
from mcdsl._laws.normal import Normal
from mcdsl._laws.rejection import Rejection
from mcdsl._laws.transformed import InverseCDF, Transformed
from mcdsl._laws.uniform import Uniform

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
