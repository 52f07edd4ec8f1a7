"""The user's own derivative of the moments."""

import numpy as np
import pandas as pd
import pytest

import simest

K = 8
DESIGN = np.random.default_rng(0).normal(size=(3 * K, K)) / np.sqrt(K)
NAMES = [f"moment {row}" for row in range(3 * K)]
# Five times the stated errors, so that J rejects and the curvature counts.
OBSERVED = pd.Series(np.exp(DESIGN @ np.linspace(-1, 1, K)) + np.random.default_rng(1).normal(0, 0.1, 3 * K), NAMES)


def moments(params):
    return pd.Series(params["scale"] * np.exp(DESIGN @ params["b"]), NAMES)[::-1]


def matrix(params):
    values = moments(params).to_numpy()
    return np.column_stack([values[:, None] * DESIGN[::-1], values / params["scale"]])


def by_parameter(params):
    return {"scale": matrix(params)[:, -1], "b": matrix(params)[:, :-1]}


def by_moment(params):
    rows = dict(zip(NAMES[::-1], matrix(params), strict=True))
    return {name: {"b": rows[name][:-1], "scale": rows[name][-1]} for name in sorted(rows)}


def fit(jacobian, **options):
    start = {"b": np.zeros(K), "scale": 1.0}
    cov = 0.02**2 * np.eye(len(NAMES))
    return simest.SMM.from_moments(OBSERVED, moments, start, cov=cov, jacobian=jacobian, seed=1).fit(**options)


@pytest.mark.parametrize("jacobian", [matrix, by_parameter, by_moment, lambda p: matrix(p).astype(np.float32)])
def test_a_rejected_model_gets_the_same_fit(jacobian):
    given, differenced = fit(jacobian, fixed={"scale": 1.0}), fit(None, fixed={"scale": 1.0})
    assert given.misspecified
    np.testing.assert_allclose(given.params, differenced.params, atol=0.05 * differenced.bse.min())
    np.testing.assert_allclose(given.bse, differenced.bse, rtol=0.03)
    assert given.n_evaluations < differenced.n_evaluations


def test_it_serves_under_an_equality():
    given, differenced = (fit(jacobian, constraints="b[0] + b[7] = 0") for jacobian in (matrix, None))
    np.testing.assert_allclose(given.bse, differenced.bse, rtol=0.03)


@pytest.mark.parametrize("error", [lambda b: 0.5, lambda b: b])
def test_a_wrong_one_is_refused_even_if_it_is_right_at_the_start(error):
    def wrong(params):
        return matrix(params) * np.where(np.arange(K + 1) == 1, 1 + error(params["b"][1]), 1)

    with pytest.raises(ValueError, match=r"with respect to 'b\[1\]'"):
        fit(wrong)


def test_one_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="a column for each"):
        fit(lambda params: matrix(params).T)


@pytest.mark.parametrize(("level", "slope", "given"), [(40, 1, -1), (20, 1, 0.5), (1, 0.05, 0)])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_step_that_is_lost_in_rounding_does_not_acquit(level, slope, given, precision):
    def fitted(derivative):
        return simest.SMM.from_moments(
            [level + slope, 1],
            lambda p: np.array([level + slope * p["a"], p["a"]], precision),
            {"a": 0.5},
            cov=0.01 * np.eye(2),
            jacobian=lambda p: [[derivative], [1]],
            seed=1,
        ).fit()

    assert fitted(slope).params["a"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="differences do not agree"):
        fitted(given)


def test_curvature_where_the_slope_is_zero_is_no_error():
    options = {"cov": 0.01 * np.eye(2), "jacobian": lambda p: [[3 * p["a"] ** 2], [1]], "seed": 1}
    estimator = simest.SMM.from_moments([1.001, 1], lambda p: [0.001 + p["a"] ** 3, p["a"]], {"a": 0.0}, **options)
    assert estimator.fit().params["a"] == pytest.approx(1, abs=1e-3)
