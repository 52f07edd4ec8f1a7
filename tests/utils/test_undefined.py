import math

import numpy as np
import pytest
from scipy import optimize, stats

from simest._utils.undefined import undefined


def error_of(call):
    with pytest.raises((ValueError, KeyError)) as caught:
        call(np.random.default_rng(0))
    return caught.value


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: math.log(-1),
        lambda rng: rng.gamma(-1),
        lambda rng: rng.poisson(-1.0, 5),
        lambda rng: rng.poisson([1e300]),
        lambda rng: rng.binomial(20, 1.5),
        lambda rng: rng.choice(2, p=[1.5, -0.5]),
        lambda rng: rng.triangular(1, 0, 2),
        lambda rng: stats.t.rvs(-1, random_state=rng),
        lambda rng: optimize.brentq(math.exp, 0, 1),
    ],
)
def test_a_value_out_of_range_leaves_the_model_undefined(call):
    assert undefined(error_of(call))


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(np.zeros(3), size=4),
        lambda rng: rng.choice(3, p=[0.5, 0.5]),
        lambda rng: np.zeros(3) + np.zeros(4),
        lambda rng: float("beta"),
        lambda rng: {}["beta"],
    ],
)
def test_a_bug_is_not_taken_for_an_undefined_model(call):
    assert not undefined(error_of(call))
