"""Outcomes over a grid of a policy parameter."""

import numpy as np
import pytest

import simest

TAXES = np.linspace(0.1, 0.9, 9)


def outcomes(params):
    revenue = params["tax"] * (1 - params["tax"]) ** params["elasticity"]
    return {"revenue": revenue, "deficit": 1 - revenue}


@pytest.fixture(scope="module")
def results():
    start = {"elasticity": 1.0, "tax": 0.3}
    estimator = simest.SMM.from_moments(
        [0.8], lambda p: [p["elasticity"]], start, cov=[[0.0025]], bounds={"tax": (0, 1)}, seed=1
    )
    return estimator.fit(fixed={"tax": 0.3})


def test_the_curve_and_its_peak_have_their_closed_forms(results):
    curve = results.policy_curve(outcomes, {"tax": TAXES})
    revenue = TAXES * (1 - TAXES) ** 0.8
    table = curve.to_frame().loc["revenue"]
    np.testing.assert_allclose(table["estimate"], revenue, rtol=1e-6)
    np.testing.assert_allclose(table["std_err"], -0.05 * revenue * np.log(1 - TAXES), rtol=0.02)
    best = curve.best("revenue")
    assert list(best.index) == list(table.columns)
    ends = 1 / (1.8 + 0.05 * np.array([0, 1.96, -1.96]))
    np.testing.assert_allclose(best[["estimate", "lower", "upper"]], ends, atol=0.003)
    assert best["std_err"] == pytest.approx(0.05 / 1.8**2, rel=0.03)
    np.testing.assert_allclose(curve.best("deficit", minimize=True), best, atol=1e-6)
    assert [panel.get_ylabel() for panel in curve.plot().axes] == ["revenue", "deficit"]


def test_a_peak_beyond_the_grid_is_reported(results):
    curve = results.policy_curve(outcomes, {"tax": [0.1, 0.2, 0.3]})
    with pytest.warns(simest.exceptions.BoundaryWarning, match="end of the grid"):
        best = curve.best("revenue")
    assert best["estimate"] == 0.3
    assert np.isnan(best["std_err"])


def test_all_values_share_the_draws_of_a_counterfactual(smm):
    results = smm.fit()

    def top(y):
        return {"top": y > 3}

    curve = results.policy_curve(top, {"mu": [0.0, 1.0, 2.0]}, seed=5).to_frame()
    single = results.counterfactual(top, {"mu": 2.0}, seed=5).loc[("top", "counterfactual")]
    assert curve.loc[("top", 2.0), "estimate"] == pytest.approx(single["estimate"])
    assert curve.equals(results.policy_curve(top, {"mu": [0.0, 1.0, 2.0]}, seed=5, n_jobs=2).to_frame())


@pytest.mark.parametrize(
    ("grid", "message"),
    [({"tax": [0.1, 0.2]}, "three values"), ({"tax": [0.5, 1, 2]}, "bounds"), ({"vat": TAXES}, "vat"), (TAXES, "map")],
)
def test_a_wrong_grid_is_refused(results, grid, message):
    with pytest.raises(ValueError, match=message):
        results.policy_curve(outcomes, grid)
