"""An object that is no number gets a message about that object."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import simest
from simest import montecarlo as mc

OBJECTS = {
    "RegressionResultsWrapper.*params": sm.OLS([1.0, 2.0, 4.0], np.ones(3)).fit(),
    "csr_matrix.*toarray": sparse.csr_matrix(np.eye(2)),
    "method.*Call it": pd.Series([1.0, 2.0]).mean,
    "set.*list or an array": {1.0, 2.0},
    "rv_continuous_frozen": stats.norm(),
    "Timestamp.*index": [pd.Timestamp("2020-01-01")] * 2,
}


@pytest.mark.parametrize("cause", OBJECTS)
def test_wherever_it_comes_in(y, normal, powers, cause):
    thing = OBJECTS[cause]
    for call in (
        lambda: simest.SMM(thing, normal, powers),
        lambda: simest.SMM(y, normal, lambda y: thing),
        lambda: simest.SMM(y, simest.Model(lambda params, shocks: thing, {"mu": 0.0}), powers).fit(),
        lambda: simest.SMM.from_moments([0.0, 1.0], lambda params, rng: rng.random(2), {"mu": 0.0}, cov=thing),
        lambda: mc.mean(thing),
    ):
        with pytest.raises(ValueError, match=cause) as error:
            call()
        assert "read_csv" not in str(error.value)
