"""Vector parameters, latent columns, and simulated data sets of another size."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import simest
from simest.exceptions import DataWarning

RNG = np.random.default_rng(0)
X = pd.DataFrame({"const": 1.0, "age": RNG.normal(size=400), "kids": RNG.normal(size=400)})
Y = X @ [1.0, 0.5, -0.5] + RNG.normal(size=400)
OLS = sm.OLS(Y, X).fit(cov_type="HC1")


def regression(start, bounds=None, **options):
    model = simest.Model(
        lambda p, e, x: x @ p["beta"] + p["sd"] * e, {"beta": start, "sd": 1.0}, bounds=bounds, **options
    )
    return simest.SMM(Y, model, lambda y, x: x.mul(y, axis=0), exog=X, draws="antithetic", n_sim=2, seed=1)


@pytest.mark.parametrize(
    ("start", "labels"),
    [([0, 0, 0], "012"), (np.zeros(3), "012"), (pd.Series(0.0, index=X.columns), X.columns)],
)
def test_a_vector_of_coefficients_is_least_squares(start, labels):
    # Antithetic draws cancel in moments that are linear in the shocks.
    fit = regression(start).fit(fixed={"sd": 1.0})
    assert list(fit.params.index) == [f"beta[{label}]" for label in labels] + ["sd"]
    np.testing.assert_allclose(fit.params[:3], OLS.params, rtol=1e-6)


def test_vectors_serve_fixed_constraints_tests_and_saved_results(tmp_path):
    estimator = regression(pd.Series(0.0, index=X.columns))
    opposite = simest.Constraint(lambda p: p["beta"][["age", "kids"]].sum(), equals=0)
    by_function = estimator.fit(fixed={"sd": 1.0, "beta": {"const": 1.0}}, constraints=opposite)
    by_text = estimator.fit(fixed={"sd": 1.0, "beta[const]": 1.0}, constraints="beta[age] + beta[kids] = 0")
    np.testing.assert_allclose(by_function.params, by_text.params, rtol=1e-5)
    assert by_text.params["beta[age]"] == pytest.approx(-by_text.params["beta[kids]"])

    estimator.fit(fixed={"sd": 1.0}).save(tmp_path / "fit.json")
    saved = simest.load(tmp_path / "fit.json")
    doubled = saved.delta_method(lambda p: {"twice": 2 * p["beta"], "age": p["beta[age]"]})
    assert list(doubled.index) == ["twice[const]", "twice[age]", "twice[kids]", "age"]
    np.testing.assert_allclose(doubled["std_err"][:3], 2 * saved.bse[:3], rtol=1e-6)
    assert saved.wald_test({"beta": OLS.params}).statistic < 1e-6


@pytest.mark.parametrize(
    "bounds",
    [
        {"b": ([-1, -2], [1, None])},
        {"b": [(-1, 1), (-2, None)]},
        {"b": (-1, 1), "b[1]": (-2, None)},
        {"b": {0: (-1, 1), 1: (-2, None)}},
    ],
)
def test_the_forms_of_a_vectors_bounds_agree(bounds):
    model = simest.Model(lambda p, e: e, {"b": [0.0, 0.0]}, bounds=bounds)
    assert model.bounds == {"b[0]": (-1, 1), "b[1]": (-2, np.inf)}


def test_a_matrix_keeps_its_shape_and_labels():
    start = {"P": np.eye(2), "Q": pd.DataFrame([[1.0, 2.0]], index=["low"], columns=["x", "y"])}
    model = simest.Model(lambda p, e: 0 * e + p["P"][0, 1] + p["Q"].loc["low", "y"], start)
    assert list(model.bounds) == ["P[0,0]", "P[0,1]", "P[1,0]", "P[1,1]", "Q[low,x]", "Q[low,y]"]
    assert model.generate(model.start | {"P[0,1]": 5.0}, nobs=1) == [7.0]


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ({"b": [0, 0]}, {"b": ((-1, 1), (-2, 2))}, "two ways"),
        ({"b": [0, 0]}, {"b": ([0, 0, 0], None)}, r"shape \(3,\), but the parameter has shape \(2,\)"),
        ({"b": [0, 2]}, {"b": (-1, 1)}, r"'b\[1\]' at 2"),
        ({"b": [0, np.nan]}, None, "finite"),
        ({"b": []}, None, "empty"),
        ({"b": pd.Series([0, 0], index=["x", "x"])}, None, "repeats"),
        ({"b": [0, 0], "b[0]": 1}, None, "twice"),
    ],
)
def test_bad_vectors_are_refused(start, bounds, message):
    with pytest.raises(ValueError, match=message):
        simest.Model(lambda p, e: e, start, bounds=bounds)


def wages(params, shocks):
    return pd.DataFrame({"type": "a", "offer": np.nan, "wage": params["mu"] + shocks})


@pytest.mark.parametrize("data", [Y.rename("wage"), Y.to_frame("wage")])
def test_latent_columns_leave_the_fit_as_it_is(data):
    with_latent = simest.SMM(data, simest.Model(wages, {"mu": 0.0}), lambda y: y, seed=1).fit()
    without = simest.SMM(data, simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0}), lambda y: y, seed=1).fit()
    pd.testing.assert_frame_equal(with_latent.to_frame(), without.to_frame())


def test_a_wrong_layout_names_its_remedy():
    with pytest.raises(ValueError, match="but endog has 'pay'"):
        simest.SMM(Y.rename("pay"), simest.Model(wages, {"mu": 0.0}), lambda y: y).fit()
    with pytest.raises(ValueError, match="name the columns"):
        simest.SMM(Y.to_numpy(), simest.Model(lambda p, e: e, {"mu": 0.0}, shocks=simest.Normal(2)), lambda y: y).fit()
    with pytest.raises(ValueError, match=r"Model\(nobs=\)"):
        simest.SMM(Y, simest.Model(lambda p, rng: rng.normal(size=900), {"mu": 0.0}, shocks="rng"), lambda y: y).fit()


def agents(nobs):
    return simest.Model(lambda p, rng: p["mu"] + rng.normal(size=nobs), {"mu": 0.0}, shocks="rng", nobs=nobs)


@pytest.mark.parametrize("nobs", [100, 3000])
def test_the_simulation_noise_follows_the_simulated_size(nobs):
    fit = simest.SMM(Y.to_numpy(), agents(nobs), lambda y: y, n_sim=1, seed=1).fit()
    noise = fit.simulation_share["mu"] * fit.bse["mu"] ** 2
    # Sixty simulations measure a variance to 18%.
    assert noise == pytest.approx(1 / nobs, rel=0.55)
    assert fit.bse["mu"] ** 2 - noise == pytest.approx(Y.var() / 400)
    assert fit.nobs == 400


@pytest.mark.parametrize("nobs", [150, 2000])
def test_data_that_stand_in_for_the_observed_ones_have_the_observed_size(nobs):
    # The rows come by type, so the first 400 would have another mean and variance.
    types = np.repeat([-1.0, 1.0], nobs // 2)
    model = simest.Model(lambda p, e: p["mu"] + types + 3 * e, {"mu": 0.0}, nobs=nobs)
    fit = simest.SMM(Y.to_numpy(), model, lambda y: y, n_sim=1, seed=1).fit(cov_type="simulated")
    from_data = (1 - fit.simulation_share["mu"]) * fit.bse["mu"] ** 2
    assert from_data == pytest.approx(10 / 400, rel=0.25)
    assert fit.pmc_test({"mu": Y.mean()}, reps=19, seed=1).pvalue > 0.5


def test_a_weighted_survey_is_matched_by_unweighted_agents():
    weights = np.exp(X["age"].to_numpy())
    fit = simest.SMM(Y.to_numpy(), agents(5000), lambda y: y, sample_weights=weights, seed=1).fit()
    wls = sm.WLS(Y, X["const"], weights=weights).fit(cov_type="HC1")
    assert fit.params["mu"] == pytest.approx(wls.params["const"], abs=4 / np.sqrt(50_000))
    assert fit.bse["mu"] == pytest.approx(wls.bse["const"], rel=0.01)


def test_regressors_are_repeated_and_the_errors_stay_conditional():
    start = pd.Series(0.0, index=X.columns)
    fit = regression(start, nobs=1200).fit(fixed={"sd": 1.0})
    np.testing.assert_allclose(fit.params[:3], OLS.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse[:3], OLS.bse, rtol=0.1)
    with pytest.raises(ValueError, match="multiple"):
        regression(start, nobs=1000)


def test_a_long_simulated_series_agrees_with_least_squares():
    def simulate(params, shocks):
        return sm.tsa.arma_generate_sample([1, -params["rho"]], [1], len(shocks), distrvs=lambda size: shocks)

    options = {"start": {"rho": 0.2}, "bounds": {"rho": (-1, 1)}}
    y = simest.Model(simulate, **options).generate({"rho": 0.5}, nobs=500, seed=0)
    plug_in = simest.auxiliary.AR(1, constant=False)
    fit = simest.IndirectInference(y, simest.Model(simulate, **options, nobs=4321, dynamic=True), plug_in, seed=1).fit()
    assert fit.params["rho"] == pytest.approx(sm.OLS(y[1:], y[:-1]).fit().params[0], abs=0.02)
    assert fit.bse["rho"] == pytest.approx(np.sqrt(0.75 / 500), rel=0.2)
    with pytest.raises(ValueError, match="at least its own 500"):
        simest.IndirectInference(y, simest.Model(simulate, **options, nobs=100, dynamic=True), plug_in)
    with pytest.warns(DataWarning, match="dynamic=True"):
        simest.SMM(y, simest.Model(simulate, **options, nobs=900), lambda y: y**2, seed=1).fit()


def test_totals_cannot_be_matched_at_another_size():
    with pytest.raises(ValueError, match="'total' grow with the number of rows"):
        simest.SMM(Y, agents(1000), lambda y: {"mean": y.mean(), "total": y.sum()})


def test_a_simulator_with_a_size_of_its_own_fills_any_other():
    fit = simest.SMM(Y, agents(1000), lambda y: y, n_sim=1, seed=1).fit()
    assert fit.model.generate(fit.params, seed=1).shape == fit.simulate(seed=1).shape == (1000,)
    assert fit.counterfactual(lambda y: y, {"mu": 0.0}).iloc[2]["estimate"] == pytest.approx(-fit.params["mu"])
    assert fit.simulate(nobs=2500, seed=1).nunique() == 2500
    with pytest.raises(ValueError, match="nobs=999 rows has shape"):
        simest.SMM(Y, agents(1000).copy_with(nobs=999), lambda y: y).fit()
