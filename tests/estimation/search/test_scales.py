"""Neither the units of a parameter nor a constant added to it changes a fit."""

import numpy as np
import pytest

import simest


def assert_same(fit, reference, to_reference):
    """The search of step functions ends within about 0.2 standard errors, and their slopes have a noise of 4%."""
    assert fit.converged
    assert (np.abs(to_reference(fit.params) - reference.params) < 0.4 * reference.bse).all()
    np.testing.assert_allclose(to_reference(fit.params + fit.bse) - to_reference(fit.params), reference.bse, rtol=0.2)


@pytest.mark.parametrize("unit", [1e2, 1e5])
@pytest.mark.parametrize("constant", [-1.5, 0.0])
def test_a_regressor_in_small_units_with_a_start_of_zero(unit, constant):
    rng = np.random.default_rng(0)
    wealth = rng.gamma(3, 1 / 3, 1500)
    y = (constant + 0.6 * wealth + rng.normal(size=1500) > 0) * 1.0
    model = simest.Model(lambda p, e, x: p["a"] + p["b"] * x + e > 0, {"a": 0.0, "b": 0.0})

    def fit(x):
        return simest.SMM(y, model, lambda y, x: np.column_stack([y, y * x]), exog=x, seed=1).fit()

    assert_same(fit(unit * wealth), fit(wealth), lambda params: params * [1, unit])


@pytest.mark.parametrize("shift", [2000.0, 1e6])
@pytest.mark.parametrize("link", [np.exp, lambda index: (index[:, None] > [-0.5, 0.5, 1.5]).sum(axis=1)])
def test_a_constant_added_to_the_parameters(shift, link):
    y = link(0.4 + 0.7 * np.random.default_rng(0).normal(size=1000))

    def fit(origin):
        start = {"mu": origin + 0.1, "sd": origin + 0.5}
        model = simest.Model(
            lambda p, e: link(p["mu"] - origin + (p["sd"] - origin) * e), start, bounds={"sd": (origin, None)}
        )
        return simest.SMM(y, model, lambda y: np.column_stack([y, np.sqrt(y)]), seed=1).fit()

    assert_same(fit(shift), fit(0.0), lambda params: params - shift)


def test_draws_that_shift_with_the_parameters_do_not_shrink_the_search():
    """Any change of a probability gives these binomials other draws, so a tiny step looks as large as a long one."""

    def epidemic(params, rng):
        healthy, ill, cases = 4980, 20, np.empty(40)
        for day in range(40):
            cases[day] = new = rng.binomial(healthy, 1 - np.exp(-params["spread"] * ill / 5000))
            healthy, ill = healthy - new, ill + new - rng.binomial(ill, params["recovery"])
        return cases

    bounds = {"spread": (0.05, 2), "recovery": (0.01, 0.9)}
    model = simest.Model(epidemic, {"spread": 0.6, "recovery": 0.4}, bounds=bounds, shocks="rng", dynamic=True)
    days = simest.auxiliary.Moments(lambda y: y[::4], returns="statistics")
    for seed in range(4):
        y = model.generate({"spread": 0.5, "recovery": 0.2}, 40, seed=seed)
        fit = simest.SMM(y, model, days, seed=seed + 100).fit(misspecified=False)
        assert (np.abs(fit.params - [0.5, 0.2]) < 3.5 * fit.bse).all()


def test_many_smooth_parameters_take_one_difference_each_however_faint():
    rng = np.random.default_rng(0)
    design, observed = rng.normal(size=(40, 30)), rng.normal(size=40)
    points = []

    def moments(params):
        points.append(params["x"])
        return design @ params["x"]

    start = np.full(30, 0.1)
    fit = simest.SMM.from_moments(observed, moments, {"x": start}, cov=np.eye(40), seed=1).fit()
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(design, observed, rcond=None)[0], atol=1e-3)
    assert sum(np.count_nonzero(point != start) == 1 for point in points) == 30


def test_many_parameters_with_faint_steps_still_take_long_differences():
    rng = np.random.default_rng(0)
    design, truth = rng.normal(size=(24, 12)), rng.normal(size=12)

    def moments(params):
        return np.round(4 * design @ params["x"]) / 4

    fit = simest.SMM.from_moments(design @ truth, moments, {"x": np.full(12, 0.3)}, cov=np.eye(24), seed=1).fit()
    np.testing.assert_allclose(fit.bse, np.sqrt(np.linalg.inv(design.T @ design).diagonal()), rtol=0.2)
    assert (np.abs(fit.params - truth) < fit.bse).all()


@pytest.mark.parametrize("start", [0.1 + 0.2 - 0.3, 1e-30, 1e-10])
@pytest.mark.parametrize("has_jacobian", [False, True])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_a_start_that_is_all_but_zero(start, has_jacobian, is_constrained):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(12, 6))
    observed = slopes @ np.full(6, 0.5) + 0.01 * rng.normal(size=12)
    estimator = simest.SMM.from_moments(
        observed,
        lambda p: slopes @ p["b"],
        {"b": [start, 0.3, 0.3, 0.3, 0.3, 0.3]},
        cov=1e-4 * np.eye(12),
        jacobian=(lambda p: slopes) if has_jacobian else None,
        seed=1,
    )
    on_circle = simest.Constraint(lambda p: p["b"][1] ** 2 + p["b"][2] ** 2, equals=0.5)
    fit = estimator.fit(constraints=on_circle if is_constrained else None)
    # The constraint is true, so it moves the least-squares estimate by about a standard error.
    assert fit.params["b[0]"] == pytest.approx(np.linalg.lstsq(slopes, observed, rcond=None)[0][0], abs=0.01)


def test_a_given_jacobian_moves_parameters_of_very_different_units_from_zero():
    rng = np.random.default_rng(0)
    slopes, units = rng.normal(size=(8, 3)), np.array([1, 1e9, 1e-9])
    observed = slopes @ np.full(3, 0.5) + 0.01 * rng.normal(size=8)
    given = observed, lambda p: slopes @ (p["b"] / units), {"b": [0.3, 0.0, 0.0]}
    fit = simest.SMM.from_moments(*given, cov=1e-4 * np.eye(8), jacobian=lambda p: slopes / units, seed=1).fit()
    np.testing.assert_allclose(fit.params / units, np.linalg.lstsq(slopes, observed, rcond=None)[0], atol=1e-3)


@pytest.mark.parametrize(("start", "unit"), [(1e-8, 1), (1e-14, 1), (1.0, 1e9)])
def test_a_constraint_is_met_from_start_values_that_are_far_too_small(start, unit):
    estimator = simest.SMM.from_moments(
        [0.32, 0.52],
        lambda p: [p["a"] / unit, p["b"] / unit],
        {"a": start, "b": start},
        cov=1e-3 * np.eye(2),
        bounds={"a": (0, None), "b": (0, None)},
        seed=1,
    )
    fit = estimator.fit(constraints=simest.Constraint(lambda p: p["a"] + p["b"], equals=0.8 * unit))
    np.testing.assert_allclose(fit.params / unit, [0.3, 0.5], atol=1e-3)
