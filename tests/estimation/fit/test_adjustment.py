import numpy as np
import pytest
from scipy import stats

import simest
from simest import auxiliary, models

MA = models.ARMA(0, 1, constant=False), {"ma.L1": 0.5, "sigma2": 1.0}
TOBIT = models.DynamicTobit(), {"intercept": 0.0, "phi": 0.5, "sigma2": 1.0}
RATE = models.CIR(substeps=4), {"mu": 0.1, "kappa": 0.5, "sigma2": 0.01}


@pytest.mark.parametrize(
    ("design", "plug_in", "draws", "options"),
    [
        (MA, auxiliary.AR(1, False), {"n_sim": 1}, {"control_variate": "unit"}),
        (MA, auxiliary.AR(3, False), {"n_sim": 2}, {"control_variate": True}),
        (MA, auxiliary.AR(1, False), {"n_sim": 1, "match": "score"}, {"control_variate": True}),
        (MA, auxiliary.AR(1, False), {"n_sim": 2, "draws": "antithetic"}, {"control_variate": True}),
        (MA, auxiliary.AR(3, False), {"n_sim": 1}, {"refine": 20}),
        (TOBIT, None, {"n_sim": 1}, {"control_variate": "unit"}),
        (TOBIT, None, {"n_sim": 1}, {"control_variate": True, "refine": 3}),
        (RATE, None, {"n_sim": 1}, {"control_variate": True}),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_adjusted_estimates_have_the_errors_that_they_report(design, plug_in, draws, options, assert_calibrated):
    model, truth = design

    def fit(rng):
        y = model.generate(truth, 2000, seed=rng)
        return simest.IndirectInference(y, model, plug_in, seed=rng, **draws).fit(**options)

    assert_calibrated(fit, list(truth.values()), 150)


@pytest.mark.parametrize(("design", "most"), [(MA, 0.3), (TOBIT, 1.0)])
def test_the_estimated_control_removes_noise_and_never_adds_any(design, most):
    """With the data held, the spread over seeds is simulation noise alone."""
    model, truth = design
    y = model.generate(truth, 2000, seed=0)
    fits = [
        simest.IndirectInference(y, model, auxiliary.AR(1), n_sim=1, seed=s).fit(control_variate=True)
        for s in range(200)
    ]
    ratio = np.var([fit.params for fit in fits], axis=0) / np.var([fit.params_unadjusted for fit in fits], axis=0)
    assert (ratio < most).all()
    assert (fits[0].gain > 1).all()


def test_unit_control_is_equation_4_29():
    model, truth = MA
    y, seen = model.generate(truth, 1000, seed=0), []

    def simulate(params, shocks):
        seen.append(shocks.copy())
        return np.sqrt(params["sigma2"]) * (shocks + params["ma.L1"] * np.roll(shocks, 1))

    def fit_ar(y):
        slope = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
        return np.array([slope, np.mean((y[1:] - slope * y[:-1]) ** 2)])

    user = simest.Model(simulate, truth, dynamic=True, burn=1)
    fit = simest.IndirectInference(y, user, auxiliary.AR(1, False), n_sim=1, seed=1).fit(control_variate="unit")
    beta, path = fit_ar(y), [y[0]]
    for shock in seen[0][2:]:
        path.append(beta[0] * path[-1] + np.sqrt(beta[1]) * shock)
    step = fit.sensitivity().to_numpy() @ (fit_ar(np.array(path)) - beta)
    np.testing.assert_allclose(fit.params, fit.params_unadjusted + step, rtol=1e-7)


def test_innovations_let_a_users_model_take_part(y):
    def simulate(params, shocks):
        return params["mu"] + params["sigma"] * shocks.sum(axis=1) / 2

    options = {"start": {"mu": 0.0, "sigma": 1.0}, "shocks": simest.Normal(4)}
    with pytest.raises(ValueError, match="innovations="):
        simest.IndirectInference(y, simest.Model(simulate, **options), auxiliary.OLS(), seed=1).fit(
            control_variate=True
        )
    model = simest.Model(simulate, innovations=lambda shocks: shocks.sum(axis=1) / 2, **options)
    fit = simest.IndirectInference(y, model, auxiliary.OLS(), n_sim=1, seed=1).fit(control_variate=True)
    assert (np.abs(fit.params - [y.mean(), y.std()]) < 0.15 * fit.bse).all()


def test_refine_costs_its_simulations_once_and_counts_them_all(y, normal, powers):
    estimator = simest.SMM(y, normal, powers, n_sim=1, seed=1)
    plain, refined, many = (
        estimator.fit(),
        estimator.fit(refine=50),
        simest.SMM(y, normal, powers, n_sim=400, seed=2).fit(),
    )
    assert refined.n_simulations == plain.n_simulations + 50
    np.testing.assert_array_equal(refined.params_unadjusted, plain.params)
    odds = [fit.simulation_share / (1 - fit.simulation_share) for fit in (plain, refined)]
    np.testing.assert_allclose(odds[1], odds[0] / 51, rtol=0.05)
    assert (np.abs(refined.params - many.params) < 3.5 * many.bse * np.sqrt(1 / 51 + 1 / 400)).all()


def test_logit_control_variate_reaches_the_auxiliary_likelihood():
    x, groups = np.column_stack([np.ones(1500), np.random.default_rng(0).standard_normal(1500)]), np.arange(1500) // 5
    y = models.RandomEffectsLogit().generate({"const": 0.5, "x1": 0.5, "sigma2": 1.0}, exog=x, groups=groups, seed=1)
    estimator = simest.IndirectInference(y, models.RandomEffectsLogit(), exog=x, groups=groups, n_sim=1, seed=2)
    fit = estimator.fit(control_variate=True)
    assert (
        np.abs(fit.params - estimator._problem.statistics.estimate) < 3.5 * fit.bse * np.sqrt(fit.simulation_share)
    ).all()
    assert fit.simulation_share.max() < 0.2


@pytest.mark.parametrize(
    ("share", "size", "reason"), [(0.02, 50.0, "of its 200 data sets"), (0.5, 1.0, "would move an estimate")]
)
def test_a_refinement_that_rests_on_stray_data_sets_is_refused(y, share, size, reason):
    """A share of the data sets lie far off, which the rows of any one of them do not show."""

    def simulate(params, shocks):
        return params["mu"] + shocks + size * (shocks[0] > stats.norm.isf(share))

    estimator = simest.SMM(y / 2, simest.Model(simulate, {"mu": 0.0}), lambda y: y, n_sim=1, seed=1)
    plain = estimator.fit()
    with pytest.warns(simest.exceptions.SimulationWarning, match=f"refused.*{reason}"):
        refined = estimator.fit(refine=200)
    np.testing.assert_array_equal(refined.to_frame(), plain.to_frame())
