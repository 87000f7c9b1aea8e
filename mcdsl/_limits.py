"""The stated limits on the size of a problem."""

from mcdsl._errors import LimitError

LIMITS = {
    "values in one draw": 1_000_000,
    "stages": 1_000,
    "outputs": 2_000,
    "controls": 1_000,
    "mirrors": 6,
    "strata": 100_000,
    "groups": 500,
    "replicates": 4_096,
    "Sobol dimensions": 21_201,
    "moments": 20_000_000,
    "evaluations": 2**53,
    "workers": 100_000,
    "bytes in a saved run": 1_000_000_000,
}


def check_limit(what: str, size: int, label: str, fix: str) -> None:
    if size > LIMITS[what]:
        raise LimitError(f"{label}: {size:,} {what} is over the limit of {LIMITS[what]:,}. {fix}")
