"""Monte Carlo estimation with variance-reduction techniques that stack."""

from mcdsl import plot  # noqa: F401
from mcdsl._errors import *  # noqa: F403
from mcdsl._estimate.estimate import Estimate  # noqa: F401
from mcdsl._exact import expectation  # noqa: F401
from mcdsl._expectation import Expectation  # noqa: F401
from mcdsl._laws import *  # noqa: F403
from mcdsl._paths import *  # noqa: F403
from mcdsl._pipeline.pipeline import Pipeline  # noqa: F401
from mcdsl._runs import *  # noqa: F403
from mcdsl._stages import *  # noqa: F403
from mcdsl._studies.compare import Comparison, compare  # noqa: F401
from mcdsl._studies.coverage import Coverage, coverage  # noqa: F401

__version__ = "0.1.0"
