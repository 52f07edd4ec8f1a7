import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import simest
from simest.exceptions import BoundaryWarning, ConvergenceWarning, IdentificationWarning


def published(function, observed, start, **options):
    """A deterministic problem whose moments have standard error 0.1."""
    cov = 0.01 * np.eye(len(observed))
    return simest.SMM.from_moments(observed, lambda p, rng: function(**p), start, cov=cov, seed=1, **options)


def test_few_simulations_are_spent_and_all_are_counted(y, normal, powers):
    calls = []
    model = simest.Model(lambda p, e: calls.append(p) or normal._function(p, e), normal.start, bounds=normal.bounds)
    fit = simest.SMM(y, model, powers, n_sim=1, seed=1).fit()
    assert fit.n_simulations == len(calls)
    # A search without derivatives would take several times as many.
    assert len(calls) <= 40
    assert min(params["sigma"] for params in calls) > 0


@pytest.mark.parametrize("optimizer", ["Nelder-Mead", "Powell", "L-BFGS-B", "BFGS", "SLSQP", "trf", "lm", "callable"])
def test_other_optimisers_find_the_same_minimum(smm, optimizer):
    if optimizer == "callable":
        optimizer = lambda fun, x0, bounds: optimize.minimize(fun, x0, method="Nelder-Mead", bounds=bounds)  # noqa: E731
    own, other = smm.fit(), smm.fit(optimizer=optimizer)
    assert (np.abs(other.params - own.params) < 0.05 * own.bse).all()
    np.testing.assert_allclose(other.bse, own.bse, rtol=0.01)


def test_an_optimiser_that_stops_short_is_reported(smm):
    with pytest.warns(ConvergenceWarning):
        fit = smm.fit(optimizer=lambda fun, x0: x0)
    assert not fit.converged
    assert "NO" in str(fit.summary())


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_of_the_data_do_not_matter_even_with_the_same_start(y, normal, powers, factor):
    one, other = (simest.SMM(y * unit, normal, powers, n_sim=2, seed=1).fit() for unit in (1, factor))
    np.testing.assert_allclose(other.tvalues, one.tvalues, rtol=3e-3)
    assert other.j_test().statistic == pytest.approx(one.j_test().statistic, rel=1e-3)


@pytest.mark.parametrize("start", [{"a": 0.0, "b": 1e6}, {"a": 1e-6, "b": 3e6}])
def test_tiny_and_huge_parameters_together(smm, y, powers, start):
    model = simest.Model(lambda p, e: 1e6 * p["a"] + 1e-6 * p["b"] * e, start, bounds={"b": (0, None)})
    fit, plain = simest.SMM(y, model, powers, n_sim=4, seed=1).fit(), smm.fit()
    np.testing.assert_allclose(fit.params * [1e6, 1e-6], plain.params, rtol=1e-3)
    np.testing.assert_allclose(fit.tvalues, plain.tvalues, rtol=3e-3)


def test_the_order_of_moments_parameters_and_rows_does_not_matter(smm, y, normal, powers):
    swapped = simest.Model(normal._function, {"sigma": 1.0, "mu": 0.0}, bounds={"sigma": (0, None)})
    plain, other = smm.fit(), simest.SMM(y[::-1], swapped, lambda y: powers(y)[:, ::-1], n_sim=4, seed=1).fit()
    np.testing.assert_allclose(other.params[::-1], plain.params, rtol=1e-6)
    np.testing.assert_allclose(other.bse[::-1], plain.bse, rtol=1e-5)


def test_each_option_has_an_effect(y, normal, powers, regression):
    def fit(options=(), **arguments):
        results = simest.SMM(y, normal, powers, **({"n_sim": 2, "seed": 1} | arguments)).fit(**dict(options))
        return (*results.params, *results.bse.fillna(0))

    options = [{"weights": w} for w in ("optimal", "identity", "diagonal", np.diag([1.0, 2, 3]))]
    options += [
        {"cov_type": c} for c in ("hac", "bootstrap", "simulated", simest.HAC("parzen"), simest.HAC(prewhiten=True))
    ]
    options += [
        {"cov_type": "bootstrap", "cov_reps": 50},
        {"refine": 4},
        {"fixed": {"mu": 1}},
        {"constraints": "2 * mu = sigma"},
    ]
    outcomes = [fit(o) for o in options] + [
        fit(seed=2),
        fit(n_sim=4),
        fit(draws="sobol"),
        fit(groups=np.arange(500) // 5),
    ]
    assert len(set(outcomes)) == len(outcomes)
    estimator = simest.SMM(y, normal, powers, n_sim=2, seed=1)
    two_step, iterated = (estimator.fit(weights=w, cov_type="simulated", cov_reps=60) for w in ("optimal", "iterated"))
    assert 0 < np.abs(two_step.params - iterated.params).max() < two_step.bse.min()


def test_workers_give_the_same_bits(smm):
    for options in ({"refine": 25}, {"n_starts": 3}):
        one, two = (smm.fit(n_jobs=n_jobs, **options) for n_jobs in (1, 2))
        pd.testing.assert_frame_equal(one.to_frame(), two.to_frame(), check_exact=True)
        assert one.n_simulations == two.n_simulations
    one, two = (one.bootstrap(8, seed=1, n_jobs=n_jobs).draws for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_fresh_entropy_is_recorded(y, normal, powers):
    first, second = (simest.SMM(y, normal, powers).fit() for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(simest.SMM(y, normal, powers, seed=first.seed).fit().params, first.params)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt, lambda v: v**0.5])
def test_the_search_steps_back_from_undefined_regions(y, powers, root):
    tried = set()

    def simulate(params, shocks):
        tried.add((params["mu"], params["v"]))
        return params["mu"] + root(params["v"]) * shocks

    model = simest.Model(simulate, {"mu": 0.0, "v": 30.0})
    fit = simest.SMM(y / 10, model, lambda y: np.column_stack([y, np.abs(y - 0.1)]), seed=1).fit()
    assert (fit.n_failed > 0) == any(v < 0 for _, v in tried)
    assert (np.abs(fit.params - [0.1, 0.04]) < 3.5 * fit.bse).all()


def test_several_minima_are_listed_and_the_lowest_is_kept():
    estimator = published(lambda a: [np.sin(a), 0.2 * a], [np.sin(4.0), 0.8], {"a": -3.0}, bounds={"a": (-8, 8)})
    fit = estimator.fit(n_starts=10)
    assert fit.params["a"] == pytest.approx(4.0, abs=1e-4)
    assert len(fit.minima) > 2
    assert fit.minima["criterion"].is_monotonic_increasing
    assert fit.minima["starts"].sum() == 10
    with pytest.warns(IdentificationWarning, match="Another minimum"):
        published(lambda a: [a * a], [4.0], {"a": 1.0}).fit(n_starts=6)


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a])
@pytest.mark.parametrize("step", [False, True])
def test_unidentified_parameters_are_named_and_the_others_stay_right(y, combine, step):
    def fit(start, mean):
        model = simest.Model(lambda p, e: np.round(mean(p) + p["sigma"] * e, 0 if step else 20), start | {"sigma": 1.5})
        return simest.SMM(y.round(0 if step else 20), model, lambda y: np.column_stack([y, y**2, y**3]), seed=1).fit()

    with pytest.warns(IdentificationWarning, match="'b'") as caught:
        results = fit({"a": 0.3, "b": 0.8}, lambda p: combine(p["a"], p["b"]))
    plain = fit({"a": 0.3}, lambda p: p["a"])
    assert "sigma" not in str(caught[0].message)
    assert list(results.bse.isna()) == [combine(2, 3) != 2, True, False]
    assert results.bse["sigma"] == pytest.approx(plain.bse["sigma"], rel=0.1 if step else 0.01)
    assert results.j_test().df == 1
    combined = results.delta_method(lambda p: combine(p["a"], p["b"]))
    if not step:
        assert combined["std_err"].iloc[0] == pytest.approx(plain.bse["a"], rel=0.01)


def test_a_weak_direction_is_measured_and_named():
    fit = published(
        lambda a, b, c: [a + b, a + 1.00001 * b, c], [3.0, 3.00002, 1.0], {"a": 0.5, "b": 0.5, "c": 0.5}
    ).fit()
    np.testing.assert_allclose(fit.params, [1, 2, 1], rtol=1e-3)
    assert fit.bse["b"] == pytest.approx(0.1 * np.sqrt(2) / 1e-5, rel=1e-3)
    assert fit.identification().weak == [["a", "b"]]
    assert fit.identification().rank == 3


def test_bounds_and_missing_roots_are_reported(y, normal, powers):
    bounded = simest.Model(normal._function, normal.start, bounds={"sigma": (0, 1.5)})
    with pytest.warns(BoundaryWarning, match="'sigma'"):
        fit = simest.SMM(y, bounded, powers, seed=1).fit()
    held = simest.SMM(y, normal, powers, seed=1).fit(fixed={"sigma": 1.5})
    np.testing.assert_allclose(fit.params, held.params, rtol=2e-3)
    assert "bound" in str(fit.summary())
    with pytest.warns(ConvergenceWarning, match="no root") as caught:
        fit = published(lambda a: [a / (1 + a * a)], [0.8], {"a": 0.2}).fit()
    assert len(caught) == 1
    assert fit.params["a"] == pytest.approx(1, abs=0.02)
    assert not fit.converged
    assert "no root" in str(fit.summary())


class TestConstraints:
    @pytest.fixture
    def estimator(self):
        return published(lambda a, b, c: [a, b, c], [1.0, 2.0, 4.0], {"a": 0.5, "b": 0.1, "c": 0.2})

    def test_an_equality_projects_the_estimate_and_its_covariance(self, estimator):
        fit = estimator.fit(constraints="a + b + c = 1")
        np.testing.assert_allclose(fit.params, [-1, 0, 2], atol=1e-6)
        np.testing.assert_allclose(fit.cov_params(), 0.01 * (np.eye(3) - 1 / 3), atol=1e-7)
        assert (fit.j_test().statistic, fit.j_test().df) == (pytest.approx(1200), 1)

    def test_they_combine_with_fixed_values_and_bounds(self):
        estimator = published(
            lambda a, b, c: [a, b, c], [1.0, 2.0, 4.0], {"a": 0.5, "b": 0.1, "c": 0.2}, bounds={"a": (0, None)}
        )
        with pytest.warns(BoundaryWarning, match="'a'"):
            fit = estimator.fit(constraints="a + b + c = 1", fixed={"c": 0.5})
        np.testing.assert_allclose(fit.params, [0, 0.5, 0.5], atol=1e-3)

    def test_inequalities_bind_only_when_they_must(self, estimator):
        np.testing.assert_allclose(estimator.fit(constraints=["a <= b", "b <= c"]).params, [1, 2, 4], atol=1e-6)
        with pytest.warns(BoundaryWarning, match="a >= b"):
            np.testing.assert_allclose(estimator.fit(constraints="a >= b").params, [1.5, 1.5, 4], atol=1e-3)

    @pytest.mark.parametrize("target", [[3.0, 4.0], [-3.0, 4.0]])
    def test_a_circle_and_a_disc(self, target):
        estimator, radius = (
            published(lambda a, b: [a, b], target, {"a": 0.6, "b": 0.1}),
            lambda p: p["a"] ** 2 + p["b"] ** 2,
        )
        on = estimator.fit(constraints=simest.Constraint(radius, equals=1))
        with pytest.warns(BoundaryWarning):
            within = estimator.fit(constraints=simest.Constraint(radius, upper=1))
        np.testing.assert_allclose([on.params, within.params], [np.divide(target, 5)] * 2, atol=5e-3)

    def test_impossible_or_misspelt_ones_are_refused(self, estimator):
        with pytest.raises(ValueError, match="No parameter values"):
            estimator.fit(constraints=["a = 1", "a + b = 0"], fixed={"b": 3})
        for wrong in ("a + d = 1", simest.Constraint(lambda p: p["d"], lower=0)):
            with pytest.raises(ValueError, match="'a', 'b', 'c'"):
                estimator.fit(constraints=wrong)


def test_progress_shows_the_best_criterion(smm, capsys):
    smm.fit()
    assert capsys.readouterr().err == ""
    smm.fit(progress=True)
    assert "best criterion" in capsys.readouterr().err
