"""Three estimators of a variance.

Each draw is a whole small sample Y₁, ..., Yₙ of variance 1, and each output is an estimator
applied to it. Its mean shows its bias.

Dividing the squared deviations by n is low by the factor (n − 1)/n, since the sample's own mean
lies closer to it than the true one. Dividing by n − 1 is unbiased. So is the mean of (Y₁ − Y₂)²/2
over separate pairs, which needs no mean at all but is noisier.
"""

from mcdsl import Map, Normal, Sample


def recipe(size=6):
    def estimators(y):
        deviations = y - y.mean(axis=-1, keepdims=True)
        squares = (deviations**2).sum(axis=-1)
        differences = y[..., 0:-1:2] - y[..., 1::2]
        return {
            "1/n": squares / size,
            "1/(n - 1)": squares / (size - 1),
            "paired": (differences**2 / 2).mean(axis=-1),
        }

    return Sample(Normal(size=size)) >> Map(estimators)


def expected(size):
    return {"1/n": (size - 1) / size, "1/(n - 1)": 1, "paired": 1}
