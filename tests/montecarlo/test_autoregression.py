import numpy as np
import pytest
from scipy.linalg import toeplitz

from simest import montecarlo as mc
from simest.draws import AlternateSigns, RandomSigns, ReflectPairs, Reverse, RotatePairs


@pytest.mark.parametrize("alpha", [-0.5, 0.9, 1.0])
def test_variates_against_a_plain_loop(alpha):
    shocks, nobs = np.random.default_rng(1).normal(size=26), 26
    y = [0.0]
    for shock in shocks:
        y.append(alpha * y[-1] + shock)
    lagged, ours = np.array(y[:-1]), mc.ar1_variates(shocks, alpha)
    # Equation 20 of Abadir and Paruolo (2008).
    h = nobs * (nobs - 1) / 2 if alpha == 1 else (nobs * (1 - alpha**2) + alpha ** (2 * nobs) - 1) / (1 - alpha**2) ** 2
    assert ours["estimate"] == pytest.approx(lagged @ y[1:] / (lagged @ lagged))
    assert ours["CV1"] == pytest.approx(lagged @ shocks * (1 - alpha**2) / nobs)
    assert ours["CV2"] == pytest.approx(lagged @ shocks / h)
    assert ours["AV3"] == pytest.approx(ours["AV4"])


def score_correlation(alpha, transform, nobs=400):
    form = toeplitz([0, *alpha ** np.arange(nobs - 1)])
    matrix = transform(np.eye(nobs))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(nobs), atol=1e-12)
    return np.sum(form * (matrix.T @ form @ matrix)) / np.sum(form**2)


@pytest.mark.parametrize("alpha", [0.25, -0.5, 0.8])
@pytest.mark.parametrize(
    ("name", "transform", "options"),
    [
        ("AV1", RotatePairs(), {}),
        ("AV1", RotatePairs(np.pi / 2), {"angle": np.pi / 2}),
        ("AV1", RotatePairs(1.0), {"angle": 1.0}),
        ("AV1", ReflectPairs(), {"reflect": True}),
        ("AV1", ReflectPairs(0.3), {"angle": 0.3, "reflect": True}),
        ("AV2", Reverse(), {}),
        ("AV3", AlternateSigns(), {}),
    ],
)
def test_limits_against_the_exact_correlation_of_the_scores(alpha, name, transform, options):
    limit = 2 / mc.ar1_gain_limits(alpha, **options)[name] - 1
    assert limit == pytest.approx(score_correlation(alpha, transform), abs=3 / 400)


def test_random_signs_give_an_uncorrelated_partner():
    # The correlation is a mean of about 400 products of two signs.
    assert abs(score_correlation(0.5, RandomSigns(1))) < 3.5 / np.sqrt(400)
    assert RandomSigns(1)(np.ones(50)).tolist() != RandomSigns(2)(np.ones(50)).tolist()


@pytest.mark.parametrize(("alpha", "options"), [(1, {}), (-1, {"reflect": True}), (1, {"angle": np.pi / 2})])
def test_unit_root_limits_against_simulation(alpha, options):
    draws = mc.ar1_variates(np.random.default_rng(2).normal(size=(400, 10_000)), alpha, **options)
    fits = {name: mc.mean(draws["estimate"], antithetic=draws[name], coefficient="unit") for name in ("AV1", "AV2")}
    fits["CV2"] = mc.mean(draws["estimate"], draws["CV2"], coefficient="unit")
    fits["CV3"] = mc.mean(draws["estimate"], draws["CV2"])
    limits = mc.ar1_gain_limits(alpha, **options)
    for name, fit in fits.items():
        assert fit.gain == pytest.approx(limits[name], abs=4 * fit.gain_se)


@pytest.mark.parametrize(("alpha", "nobs"), [(0.25, 26), (0.75, 100), (1.0, 200)])
def test_gain_of_av4_follows_equation_27(alpha, nobs):
    draws = mc.ar1_variates(np.random.default_rng(1).normal(size=(nobs, 10_000)), alpha)
    fit = mc.mean(draws["estimate"], antithetic=draws["AV4"], coefficient="unit")
    surface = np.log(mc.ar1_gain_limits(alpha)["AV4"]) - 0.017 + 0.28 * np.cosh(alpha**2) / nobs**0.5
    assert abs(np.log(fit.gain) - surface) < 4 * fit.gain_se / fit.gain


def test_bad_input():
    with pytest.raises(ValueError, match="between -1 and 1"):
        mc.ar1_gain_limits(1.1)
    with pytest.raises(ValueError, match="nobs ≥ 3"):
        mc.ar1_variates([1.0, 2.0], 0.5)
