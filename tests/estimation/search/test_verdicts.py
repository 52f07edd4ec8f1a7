"""The search reaches the minimum and says so, or says why it did not."""

import re
import warnings

import numpy as np
import pytest
from scipy import optimize, special

import simest
from simest.exceptions import ConvergenceWarning, IdentificationWarning


def published(function, observed, start, se=0.1, seed=1, **options):
    """A problem whose function takes the parameters in order, and ignores the generator."""
    cov = se**2 * np.eye(len(observed))
    return simest.SMM.from_moments(observed, lambda p, rng: function(*p.values()), start, cov=cov, seed=seed, **options)


def valley(a, b):
    return [10 * (b - a * a), a, 0.1 * b]


def quietly(fit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", simest.SimestWarning)
        return fit(**options)


def assert_found_or_explained(estimator, minimum, reason):
    """A hard problem may defeat the search, but then the fit must say so, and why."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimator.fit()
    if fit.converged:
        assert (np.abs(fit.params - minimum) < 0.05 * fit.bse).all()
    else:
        assert any(re.search(reason, str(w.message)) for w in caught if w.category is ConvergenceWarning)
        assert re.search(reason, " ".join(fit.summary().notes))


class TestRejectedModels:
    def test_curvature_finds_a_minimum_that_gauss_newton_steps_overshoot(self):
        """The Jacobian is singular at the minimum, which is a = b = 2.5 by symmetry."""
        fit = published(lambda a, b: [a + b, (a - b) ** 2, np.cosh(a - b)], [5.0, -1.0, 0.0], {"a": 1.0, "b": 3.0}).fit
        fit = quietly(fit, misspecified=False)
        assert fit.converged
        np.testing.assert_allclose(fit.params, 2.5, atol=2e-3)
        assert fit.criterion == pytest.approx(200, abs=1e-2)

    @pytest.mark.parametrize("seed", range(8))
    def test_a_nonsmooth_minimum_with_collinear_parameters_is_accepted(self, seed):
        def medians(p, rng):
            mean = np.array([p["a"] + p["b"], p["a"] + 1.03 * p["b"], 1 + (p["b"] - 4) ** 2])
            noise = 0.3 * np.sqrt(abs(p["b"])) * rng.normal(size=(500, 3)) + 0.1 * p["a"] * rng.normal(size=(500, 3))
            return np.median(mean + noise, axis=0)

        estimator = simest.SMM.from_moments(
            [6.0, 6.2, 0.0], medians, {"a": 1.0, "b": 3.0}, cov=0.01 * np.eye(3), seed=seed
        )
        fit = estimator.fit(misspecified=False)
        assert fit.converged
        assert fit.bse.notna().all()
        # The third moment misses by at least 1, and by 0.01 more if b is off by 0.1.
        assert fit.params["b"] == pytest.approx(4, abs=0.15)
        assert fit.j_test().statistic == pytest.approx(fit.criterion, rel=0.05)
        assert fit.criterion > 70


class TestRescues:
    def test_a_second_look_finds_the_scale_of_a_parameter_near_its_pole(self):
        """The moments change over 1e-4 in beta, whose size is one."""

        def moments(beta, level):
            return [np.log(1 - beta), np.sin(1e-3 / (1 - beta)), level]

        observed = [np.log(1e-3), 3.0, 5.0]
        estimator = published(moments, observed, {"beta": 0.9, "level": 1.0}, bounds={"beta": (0, 1)})
        exact = optimize.minimize_scalar(lambda u: np.log(u) ** 2 + (3 - np.sin(1 / u)) ** 2, bounds=(0.4, 2))
        fit = quietly(estimator.fit, misspecified=False)
        assert fit.converged
        assert fit.criterion == pytest.approx(100 * exact.fun, abs=0.01)

    @pytest.mark.parametrize("start", [1.5, -8.0, 12.0])
    def test_curvature_seen_on_the_way_does_not_stop_the_search_short(self, start):
        estimator = published(lambda a, b: [np.exp(a), a + b, b], [np.e**2, 3.0, 1.0], {"a": start, "b": 0.5})
        fit = estimator.fit()
        assert fit.converged
        assert (np.abs(fit.params - [2, 1]) < 0.05 * fit.bse).all()

    def test_other_starts_rescue_a_search_that_ends_on_a_plateau(self):
        def peak(centre, height):
            return height * np.exp(-((np.arange(6.0) - centre) ** 2))

        bounds = {"centre": (-30, 10), "height": (0.1, 5)}
        estimator = published(peak, peak(3.0, 2.0), {"centre": -25.0, "height": 1.0}, bounds=bounds)
        np.testing.assert_allclose(estimator.fit().params, [3, 2], atol=1e-3)

    def test_other_starts_rescue_a_search_that_ends_on_a_bound(self):
        estimator = published(lambda a: [a * a, a], [9.0, 3.0], {"a": -0.8}, bounds={"a": (-1, 5)})
        assert estimator.fit().params["a"] == pytest.approx(3, abs=1e-3)

    def test_efficient_weights_rescue_a_search_whose_own_ignore_a_moment(self):
        estimator = published(lambda a: [a * a, 30 * a], [1.0, 30.0], {"a": -0.8})
        weights = np.diag([1.0, 1e-4])
        assert estimator.fit(weights=weights).params["a"] == pytest.approx(1, abs=1e-3)

    @pytest.mark.parametrize("start", [0.0, 1e-17, 1e-9])
    def test_a_start_next_to_zero_says_nothing_of_a_step_functions_scale(self, start):
        model = simest.Model(lambda p, e: p["cut"] + e > 0, {"cut": start})
        y = model.generate({"cut": 0.5}, 2000, seed=0)
        fit = simest.SMM(y, model, lambda y: y, seed=1).fit()
        probit = special.ndtri(y.mean())
        exact_se = np.sqrt(1.1 * y.var() / 2000) * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2)
        assert fit.params["cut"] == pytest.approx(probit, abs=3.5 * exact_se / np.sqrt(11))
        assert fit.bse["cut"] == pytest.approx(exact_se, rel=0.12)

    def test_a_profile_leaves_a_bound(self):
        estimator = published(
            lambda a, sd: [a * a + sd * sd, a], [0.95, 1.0], {"a": 0.8, "sd": 0.5}, bounds={"sd": (0, None)}
        )
        fit = quietly(estimator.fit)
        assert fit.params["sd"] < 0.02
        a = np.array([0.9, 0.8, 0.7])
        profile = fit.profile("a", a)
        np.testing.assert_allclose(profile["criterion"], 100 * (1 - a) ** 2, atol=1e-3)
        np.testing.assert_allclose(profile["sd"], np.sqrt(0.95 - a * a), atol=2e-3)


class TestReasons:
    def test_a_plateau(self):
        with pytest.warns((ConvergenceWarning, IdentificationWarning)) as caught:
            fit = published(lambda a: [1.0, 2.0], [1.0, 2.1], {"a": 1.0}).fit()
        assert not fit.converged
        assert any("no parameter moves the moments" in str(warning.message) for warning in caught)

    def test_a_plateau_in_one_direction_is_left_or_named(self):
        """Far below the data the largest moment hides the others, and a line of points fits it alone."""
        powers = np.array([[1, 0], [1, 1], [1, 2], [1, -1], [1, -2]])
        estimator = published(lambda *x: np.exp(powers @ x), np.exp(powers @ [0.5, 0.3]), {"a": 30.0, "b": -20.0}, 0.01)
        assert_found_or_explained(estimator, [0.5, 0.3], "plateau")

    def test_a_rejected_model_that_is_unidentified_everywhere_has_converged(self):
        with pytest.warns(IdentificationWarning):
            fit = published(lambda a, b: [a + b, a + b, a + b], [1.0, 2.0, 3.0], {"a": 0.3, "b": 0.5}).fit()
        assert fit.converged
        assert fit.criterion == pytest.approx(200)

    @pytest.mark.parametrize("steepness", [1e2, 1e4, 1e6])
    def test_a_long_narrow_valley_is_followed_to_its_end_or_reported(self, steepness):
        estimator = published(lambda a, b: [steepness * (b - np.sin(a)), a, 0.0], np.zeros(3), {"a": -60.0, "b": 0.3})
        assert_found_or_explained(estimator, [0, 0], "still falling|stalled|no step")

    def steep(self, start):
        def moments(a, b):
            return [np.exp(400 * a), np.exp(400 * a) * b, b]

        return published(moments, [np.e, 2 * np.e, 2.0], {"a": start, "b": 1.0})

    def test_moments_that_overflow_nearby_do_not_stop_the_search(self):
        np.testing.assert_allclose(self.steep(0.0).fit().params, [1 / 400, 2], rtol=1e-3)

    @pytest.mark.parametrize("start", [-0.5, 0.5])
    def test_a_parameter_that_has_run_off_is_not_reported_as_a_good_fit(self, start):
        def jacobian(p):
            level = np.exp(400 * p["a"])
            return np.array([[400 * level, 0], [400 * level * p["b"], level], [0, 1]])

        def moments(p):
            return np.exp(400 * p["a"]) * np.array([1, p["b"], 0]) + [0, 0, p["b"]]

        given = [np.e, 2 * np.e, 2.0], moments, {"a": start, "b": 1.0}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = simest.SMM.from_moments(*given, cov=0.01 * np.eye(3), jacobian=jacobian, seed=1).fit()
        assert fit.criterion < 0.01 or (caught and not fit.j_test().pvalue > 0.05)

    @pytest.mark.parametrize("start", [0.5, 0.85])
    def test_a_start_at_which_derivatives_nearly_overflow_gives_the_minimum_or_a_warning(self, start):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = self.steep(start).fit()
        assert np.isfinite(fit.params).all()
        assert all(issubclass(warning.category, simest.SimestWarning) for warning in caught)
        assert caught or fit.criterion < 0.01


class TestSteps:
    """Each moment is rounded to a grid of half a standard error."""

    def fit(self, function, observed, start, seed, **options):
        def rounded(p, rng):
            offsets = rng.random(len(observed))
            return (np.round(2 * np.array(function(*p.values())) + offsets) - offsets) / 2

        cov = np.eye(len(observed))
        estimator = simest.SMM.from_moments(observed, rounded, start, cov=cov, seed=seed, **options)
        return quietly(estimator.fit, misspecified=False)

    def test_a_weak_direction_is_measured_although_a_bound_cramps_another(self):
        slopes = np.array([[20, 20, 0], [20, 20.5, 5], [0, 0, 20], [10, 10, 10], [0, 0.5, 0], [5, 4.5, 0]])
        truth = np.array([1.0, 1.0, 0.88])
        exact = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal() * (1 + 1 / 48))
        start = {"a": 0.8, "b": 1.1, "c": 0.5}
        for seed in range(6):
            fit = self.fit(lambda *x: slopes @ x, slopes @ truth, start, seed, bounds={"c": (0, 1)})
            # The Jacobian's noise is at most about 4%.
            np.testing.assert_allclose(fit.bse, exact, rtol=3.5 * 0.04)
            assert (np.abs(fit.params - truth) < 3.5 * exact / np.sqrt(48) + 0.1 * exact).all()

    def test_a_large_misfit_does_not_keep_the_search_from_ending(self):
        def moments(a, b):
            return [10 * a, 10 * b, 10 * (a + b), 20 * (a**3 + a), 20 * (b**3 + b)]

        ended = [self.fit(moments, [60, 60, 0, -30, -30], {"a": 0.3, "b": 0.2}, seed) for seed in range(4)]
        assert all(fit.converged for fit in ended)
        # The gradient vanishes at zero, where the squares sum to 9,000. The rounding adds a 48th to each variance, and
        # its jitter moves the criterion by about 30.
        np.testing.assert_allclose([fit.criterion for fit in ended], 9000 / (1 + 1 / 48), atol=3.5 * 30)


class TestMaxEvaluations:
    @pytest.fixture
    def traced(self):
        points = []

        def moments(a, b):
            points.append((a, b))
            return valley(a, b)

        return published(moments, [0.0, 1.0, 0.1], {"a": -1.2, "b": 1.0}), points

    @pytest.mark.parametrize("options", [{}, {"n_starts": 4}, {"optimizer": "Nelder-Mead"}])
    @pytest.mark.parametrize("limit", [3, 7, 14])
    def test_the_best_point_so_far_is_returned(self, traced, limit, options):
        estimator, points = traced
        with pytest.warns(ConvergenceWarning, match="max_evaluations was reached"):
            fit = estimator.fit(max_evaluations=limit, **options)
        assert not fit.converged
        assert fit.n_evaluations == len(set(points)) <= limit
        if "n_starts" not in options:
            lowest = min(100 * np.sum((np.array(valley(*point)) - [0, 1, 0.1]) ** 2) for point in points)
            assert fit.criterion == pytest.approx(lowest)

    def test_a_limit_that_is_not_reached_changes_nothing(self, traced):
        estimator, _ = traced
        free = estimator.fit()
        limited = estimator.fit(max_evaluations=free.n_evaluations)
        np.testing.assert_array_equal(limited.to_frame(), free.to_frame())

    def test_starts_that_were_left_untried_are_reported(self, traced):
        estimator, _ = traced
        with pytest.warns(ConvergenceWarning, match="left some starts"):
            fit = estimator.fit(n_starts=30, max_evaluations=150)
        assert fit.converged
        assert fit.n_evaluations <= 150

    def test_it_holds_for_the_curvature_of_a_rejected_model_too(self):
        estimator = published(lambda a, b: [a, b, a * b], [1.0, 1.0, 3.0], {"a": 1.0, "b": 1.2})
        free = estimator.fit()
        assert free.misspecified
        for limit in range(3, free.n_evaluations):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = estimator.fit(max_evaluations=limit)
            assert fit.n_evaluations <= limit
            # A fit that does not mention the limit has lost nothing to it.
            if not any("max_evaluations" in str(warning.message) for warning in caught):
                np.testing.assert_allclose(fit.bse, free.bse, rtol=0.05)

    @pytest.mark.parametrize("limit", [2, 0, 10.5])
    def test_a_limit_that_allows_no_result_is_refused(self, traced, limit):
        with pytest.raises((TypeError, ValueError), match="max_evaluations"):
            traced[0].fit(max_evaluations=limit)


@pytest.mark.slow
def test_later_starts_move_towards_the_best_minimum():
    """Of some 10,000 local minima, the lower ones lie around the best."""

    def moments(*x):
        return np.concatenate([np.subtract(x, 1.1), 4 * np.sin(np.pi * np.subtract(x, 1.1))])

    start = dict.fromkeys("abcd", -4.0)
    bounds = dict.fromkeys(start, (-5, 5))
    fits = [published(moments, np.zeros(8), start, 1.0, seed, bounds=bounds).fit for seed in range(8)]
    found = [quietly(fit, n_starts=20, misspecified=False).criterion for fit in fits]
    # A local minimum lies near each whole number of steps from the best, and its criterion is their sum of squares.
    steps = np.random.default_rng(0).integers(-6, 4, (10_000, 20, 4))
    unguided = np.sum(steps**2, axis=2).min(axis=1)
    assert np.mean(found) < unguided.mean() - 2 * unguided.std() / np.sqrt(len(found))
