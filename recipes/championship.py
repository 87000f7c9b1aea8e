"""Who wins the championship?

Sixteen teams meet once each, and team i beats team j with probability √j/(√i + √j). The most
wins takes the title, and ties are settled by lot.

The weakest team wins about once in 285 seasons, so plain sampling wastes most of them. Playing
its own 15 matches as fair coins makes its title common, and the likelihood ratio corrects for it.
"""

import numpy as np

from mcdsl import Bernoulli, Importance, Map, Sample, Uniform

teams = np.arange(1, 17)
home, away = (teams[side] for side in np.triu_indices(16, k=1))
chance = np.sqrt(away) / (np.sqrt(home) + np.sqrt(away))

# A team has all its away matches, less those that the home side won, plus its own home wins.
swing = 1.0 * (home[:, None] == teams) - (away[:, None] == teams)
away_matches = teams - 1


def title_for(team):
    def takes_title(home_won, lot):
        points = away_matches + home_won @ swing + lot
        return points[..., team - 1] == points.max(axis=-1)

    return Sample(home_won=Bernoulli(chance), lot=Uniform(size=16)) >> Map(takes_title)


fair_coins = Bernoulli(np.where(away == 16, 0.5, chance))

recipe = {
    "team 3": title_for(3),
    "team 16": title_for(16),
    "team 16, fair coins": title_for(16) >> Importance({"home_won": fair_coins}),
}

# Reference values, with their standard errors.
expected = {
    "team 3": (0.10925, 7e-5),
    "team 16": (0.003510, 1.3e-5),
    "team 16, fair coins": (0.003510, 1.3e-5),
}
