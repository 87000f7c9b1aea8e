"""The chance that an insurer is ruined within ten years.

It starts with a capital of 10 and takes in premiums of 2.4 a year. Claims come at random, two a
year, and their sizes are exponential with mean 1.

The simulator gives the worst deficit: the most by which claims ever run ahead of premiums. Ruin is
a deficit above the capital, and the 99% quantile is the capital that would cut that chance to 1%.
"""

from mcdsl import Map, Quantile, Simulate, Sobol

capital, premium, claim_rate, years = 10.0, 2.4, 2.0, 10.0


def worst_deficit(rng):
    worst = paid = 0.0
    now = rng.exponential(1 / claim_rate)
    while now < years:
        paid += rng.exponential(1.0)
        worst = max(worst, paid - premium * now)
        now += rng.exponential(1 / claim_rate)
    return worst


ruin = Simulate(worst_deficit) >> Map(lambda deficit: deficit > capital)

recipe = {
    "plain": ruin,
    "Sobol": ruin >> Sobol(),
    "capital for 1%": Simulate(worst_deficit) >> Quantile(0.99),
}

expected = {"plain": 0.05623319, "Sobol": 0.05623319, "capital for 1%": 15.344481}
