"""Studies read frames of any library as they read pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula
import xarray as xr

from simest import montecarlo as mc

DRAWS, CONTROL = np.random.default_rng(0).normal(size=(2, 200))
FIGURES = {"n": [4, 16, 64], "value": [1.5, 1.25, 1.125], "se": [0.01] * 3}


def root(n):
    return n**-0.5


def test_draws_and_controls():
    expected = mc.mean(DRAWS, controls=CONTROL)
    labelled = pd.Series(DRAWS, np.arange(200) + 5)
    for values, controls in [(pl.Series(DRAWS), pa.table({"c": CONTROL})), (labelled, pl.DataFrame({"c": CONTROL}))]:
        result = mc.mean(values, controls=controls)
        assert (result.value, result.se) == (expected.value, expected.se)
    with pytest.raises(ValueError, match="index"):
        mc.mean(labelled, controls=xr.DataArray(CONTROL, {"rep": labelled.index})[::-1])


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_a_design_and_a_response_surface(make):
    def run(design):
        return mc.Study(lambda rng, n, scale: {"x": scale * rng.normal(size=n).mean()}, design).run(5, seed=1)

    design = {"scale": [1.0, 3.0], "n": [4, 9]}
    pd.testing.assert_frame_equal(run(make(design)).draws, run(pd.DataFrame(design)).draws)
    surface = mc.response_surface("value ~ root(n)", make(FIGURES))
    np.testing.assert_allclose(surface.predict(make({"n": [100, 400]})), [1.1, 1.05])


def test_a_surface_predicts_with_the_users_functions_under_either_formula_engine(monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    surface = mc.response_surface("value ~ root(n)", pd.DataFrame(FIGURES))
    np.testing.assert_allclose(surface.predict({"n": [100, 400]}), [1.1, 1.05])
