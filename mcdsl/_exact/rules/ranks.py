"""A power of a rank of standard normals, times a power of a linear form that reads them too."""

from mcdsl._exact.algebra.statistics import is_rank_of_normals
from mcdsl._exact.algebra.terms import Sum, Term
from mcdsl._exact.algebra.variables import Gaussian
from mcdsl._exact.numbers.reals import ONE, real
from mcdsl._exact.numbers.recognise import exact_sum


def with_lower_powers(term: Term) -> Sum | None:
    """A sum with the same mean, by Stein's identity E[g·f] = E[the slope of f along g].

    A rank moves with one of its normals, and each is as likely to be that one. Higher powers of g
    tell them apart, unless g weighs them alike.
    """
    ranks = [each for each in term.variables if is_rank_of_normals(each)]
    forms = [each for each in term.variables if isinstance(each, Gaussian)]
    if len(ranks) != 1 or len(forms) != 1 or set(term.powers) != {*ranks, *forms}:
        return None
    (rank,), (form,) = ranks, forms
    p, q = (term.powers[each].whole or 0 for each in (rank, form))
    shared = [float(w) for k, w in enumerate(form.weights, form.start) if rank.noise >> k & 1]
    count = rank.noise.bit_count()
    if min(p, q) < 1 or (q > 1 and shared != shared[:1] * count):
        return None

    def powers(of_rank: int, of_form: int) -> Sum:
        pairs = ((rank, of_rank), (form, of_form))
        return Sum({Term({each: real(power) for each, power in pairs if power}): ONE})

    along_rank = powers(p - 1, q - 1).scaled(exact_sum(sum(shared)) * p / count)
    return along_rank + powers(p, q - 2).scaled(form.covariance(form) * (q - 1))
