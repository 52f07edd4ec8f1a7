import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from simest import montecarlo as mc

N = np.array([4, 8, 16, 32, 64])
FIGURES = pd.DataFrame({"n": N, "value": [0.52, 0.35, 0.26, 0.17, 0.13], "se": [0.02, 0.01, 0.01, 0.005, 0.004]})


def variances(rng, size, n):
    return {"variance": rng.normal(size=(n, size)).var(axis=0)}


def test_equals_weighted_least_squares_by_the_delta_method():
    def logarithm(x):
        return np.log(x)

    ours = mc.response_surface("np.log(value) ~ logarithm(n)", FIGURES)
    weights = (FIGURES["value"] / FIGURES["se"]) ** 2
    wls = sm.WLS(np.log(FIGURES["value"]), sm.add_constant(logarithm(N)), weights).fit(cov_type="fixed scale")
    np.testing.assert_allclose(ours.params, wls.params, rtol=1e-6)
    np.testing.assert_allclose(ours.conf_int(), wls.conf_int(), rtol=1e-6)
    assert ours.lack_of_fit.pvalue == pytest.approx(stats.chi2.sf(wls.ssr, 3))
    assert ours.predict({"n": 100}).item() == pytest.approx(wls.params @ [1, np.log(100)])


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.slow
def test_lack_of_fit_has_its_level_and_the_errors_are_right(common):
    study, copies = mc.Study(variances, {"n": [4, 5, 6, 8, 12]}, batch=400, common=common), 100
    fits = [
        mc.response_surface("value ~ I(1 / n)", study.run(400, seed=seed).measure("bias", true=1))
        for seed in range(copies)
    ]
    assert stats.kstest([fit.lack_of_fit.pvalue for fit in fits], "uniform").pvalue > 0.001
    assert stats.kstest([(fit.params.iloc[1] + 1) / fit.bse.iloc[1] for fit in fits], "norm").pvalue > 0.001


def test_wrong_surface_is_rejected_and_a_saturated_one_is_not_tested():
    bias = mc.Study(variances, {"n": N}, batch=5000).run(5000, seed=1).measure("bias", true=1)
    assert mc.response_surface("value ~ n", bias).lack_of_fit.pvalue < 1e-6
    assert mc.response_surface("value ~ n", bias.to_frame()).lack_of_fit.pvalue < 1e-6
    saturated = mc.response_surface("value ~ C(n)", bias)
    assert np.isnan(saturated.lack_of_fit.pvalue)
    assert "Add cells" in str(saturated)


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("n", FIGURES, "formula must"),
        ("se ~ n", FIGURES.assign(se=1.0), "function of 'value'"),
        ("value ~ n + I(2 * n)", FIGURES, "cannot tell"),
        ("np.log(value - 0.2) ~ n", FIGURES, "NaN or infinite"),
        ("value ~ n", FIGURES.assign(se=0.0), "no positive standard error"),
        ("value ~ n", FIGURES.assign(value="."), "holds text"),
        ("value ~ n", FIGURES.drop(columns="se"), "'se'"),
    ],
)
def test_bad_input(formula, table, message):
    with pytest.raises(ValueError, match=message):
        mc.response_surface(formula, table)
