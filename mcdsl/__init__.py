"""Monte Carlo estimation with variance-reduction techniques that stack.

>>> import numpy as np
>>> pipeline = Sample(Normal()) >> Map(np.exp) >> Antithetic() >> ControlVariate(np.square)
>>> round(pipeline.run(n=1_000_000, seed=1).value, 2)
1.65
"""

from mcdsl import plot
from mcdsl._errors import (
    ArgumentError,
    FunctionError,
    LimitError,
    McdslError,
    MeanError,
    MissingExtraError,
    Note,
    PipelineError,
    ReliabilityWarning,
    SavedRunError,
)
from mcdsl._estimate.estimate import Estimate
from mcdsl._exact import expectation
from mcdsl._expectation import Expectation
from mcdsl._laws import (
    Bernoulli,
    Beta,
    Binomial,
    Choice,
    Exponential,
    Gamma,
    InverseCDF,
    LogNormal,
    MultivariateNormal,
    Normal,
    Pareto,
    Poisson,
    Rejection,
    StudentT,
    Transformed,
    Uniform,
    Weibull,
)
from mcdsl._laws.base import Law, Noise
from mcdsl._paths import GBM, SDE, Brownian, Heston, Multilevel, feynman_kac
from mcdsl._pipeline.pipeline import Pipeline
from mcdsl._runs import load, merge
from mcdsl._stages import (
    Antithetic,
    Auto,
    Condition,
    ControlVariate,
    Data,
    Delta,
    Importance,
    IntegrateOut,
    LatinHypercube,
    Map,
    PostStratify,
    Sample,
    Sobol,
    Stratify,
    integral,
)
from mcdsl._studies.compare import Comparison, compare
from mcdsl._studies.coverage import Coverage, coverage

__version__ = "0.1.0"

__all__ = [
    "GBM",
    "SDE",
    "Antithetic",
    "ArgumentError",
    "Auto",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Brownian",
    "Choice",
    "Comparison",
    "Condition",
    "ControlVariate",
    "Coverage",
    "Data",
    "Delta",
    "Estimate",
    "Expectation",
    "Exponential",
    "FunctionError",
    "Gamma",
    "Heston",
    "Importance",
    "IntegrateOut",
    "InverseCDF",
    "LatinHypercube",
    "Law",
    "LimitError",
    "LogNormal",
    "Map",
    "McdslError",
    "MeanError",
    "MissingExtraError",
    "Multilevel",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "Note",
    "Pareto",
    "Pipeline",
    "PipelineError",
    "Poisson",
    "PostStratify",
    "Rejection",
    "ReliabilityWarning",
    "Sample",
    "SavedRunError",
    "Sobol",
    "Stratify",
    "StudentT",
    "Transformed",
    "Uniform",
    "Weibull",
    "compare",
    "coverage",
    "expectation",
    "feynman_kac",
    "integral",
    "load",
    "merge",
    "plot",
]
