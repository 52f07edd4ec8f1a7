import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from simest.exceptions import ReplicationWarning
from simest.inference import bootstrap_test

GRUNFELD = sm.datasets.grunfeld.load_pandas().data
GRUNFELD["id"] = GRUNFELD["firm"].factorize()[0]
SEVEN = GRUNFELD[GRUNFELD["id"] >= 4].sample(frac=0.8, random_state=0)
WEBB = [sign * np.sqrt(square) for sign in (-1, 1) for square in (0.5, 1, 1.5)]


def clustered(data, formula="invest ~ value + capital", **options):
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["id"], **options})


def refits(data, formula, restricted_formula, values):
    """Yield statsmodels' fit for each pattern of multipliers."""
    restricted = smf.ols(restricted_formula, data).fit()
    exog = clustered(data, formula).model.data.orig_exog
    codes = data["id"].factorize()[0]
    for pattern in itertools.product(values, repeat=codes.max() + 1):
        endog = restricted.fittedvalues + restricted.resid * np.array(pattern)[codes]
        yield sm.OLS(endog, exog).fit(cov_type="cluster", cov_kwds={"groups": codes})


def test_grunfeld_agrees_with_wildboottest():
    fit = clustered(GRUNFELD)
    test = bootstrap_test(fit, {"capital": 0}, reps=2047)
    assert test.statistic == pytest.approx(fit.tvalues["capital"])
    # wildboottest 0.3.2 gives 0.0215. The two patterns of equal signs tie with the data, and count here.
    assert test.pvalue == pytest.approx(0.0215, abs=2.1 / 2048)
    assert "all 2,048 patterns" in str(test)
    drawn = bootstrap_test(fit, {"capital": 0}, reps=1999, seed=1)
    assert drawn.pvalue == pytest.approx(test.pvalue, abs=3.5 * np.sqrt(0.022 / 1999))


@pytest.mark.parametrize("effects", ["", " + C(id)"])
def test_equals_an_enumeration_by_statsmodels(effects):
    formula = "invest ~ value + capital" + effects
    fit = clustered(SEVEN, formula)
    t = np.array([refit.tvalues["value"] for refit in refits(SEVEN, formula, "invest ~ capital" + effects, (-1, 1))])
    observed = fit.tvalues["value"]
    extreme = {"two-sided": abs(t) > abs(observed) - 1e-8, "less": t < observed + 1e-8, "greater": t > observed - 1e-8}
    for alternative, events in extreme.items():
        assert bootstrap_test(fit, "value = 0", alternative=alternative).pvalue == pytest.approx(events.mean())
    as_function = bootstrap_test(fit, lambda b: b["value"] + b["value"] ** 3)
    assert as_function.pvalue == pytest.approx(extreme["two-sided"].mean())


def test_joint_test_equals_an_enumeration_by_statsmodels():
    null = "value = 0, capital = 0"
    draws = [refit.f_test(null).fvalue for refit in refits(SEVEN, "invest ~ value + capital", "invest ~ 1", (-1, 1))]
    test = bootstrap_test(clustered(SEVEN), null)
    np.testing.assert_allclose(np.sort([*test.null_distribution, test.statistic]), np.sort(draws))


def test_few_clusters_point_to_webbs_weights():
    three = GRUNFELD[GRUNFELD["id"] < 3]
    fit = clustered(three)
    with pytest.warns(ReplicationWarning, match=r"below 0\.25.*webb"):
        bootstrap_test(fit, "capital = 0")
    t = [refit.tvalues["capital"] for refit in refits(three, "invest ~ value + capital", "invest ~ value", WEBB)]
    test = bootstrap_test(fit, "capital = 0", weights="webb")
    np.testing.assert_allclose(np.sort([*test.null_distribution, test.statistic]), np.sort(t))


@pytest.mark.slow
def test_level_with_ten_clusters(assert_rate):
    groups = np.repeat(np.arange(10), np.arange(5, 35, 3))
    rejections = []
    for rep in range(1000):
        rng = np.random.default_rng([1, rep])
        x, y = rng.normal(size=(2, 10))[:, groups] + rng.normal(size=(2, len(groups)))
        fit = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": groups})
        rejections.append(bootstrap_test(fit, "x1 = 0", reps=99, seed=rep).pvalue <= 0.05)
    assert_rate(rejections, 0.05)


def test_dated_rows_keep_their_clusters_and_a_panels_lag_is_fixed():
    data = GRUNFELD.assign(lag=GRUNFELD.groupby("id")["invest"].shift()).dropna()
    dated = data.set_axis(np.datetime64("2000-01-01") + np.random.default_rng(0).permutation(len(data)))
    fit = clustered(dated, "invest ~ lag + value", use_correction=False)
    assert bootstrap_test(fit, "value = 0", reps=9).statistic == pytest.approx(fit.tvalues["value"])


@pytest.mark.parametrize(
    ("fit", "null", "options", "message"),
    [
        (clustered(SEVEN), "value = 0", {"scheme": "residual"}, "would split"),
        (clustered(SEVEN), "value = 0", {"weights": "mammen"}, "'webb'"),
        (clustered(SEVEN).model.fit(), "value = 0", {"weights": "webb"}, "applies only"),
        (clustered(GRUNFELD[GRUNFELD["id"] < 2]), "value = 0, capital = 0", {}, "at most 1"),
        (clustered(SEVEN, "invest ~ C(id)"), {"C(id)[T.5]": 0}, {}, "singular"),
        (clustered(SEVEN, groups=SEVEN[["id", "year"]].astype(int)), "value = 0", {}, "two ways"),
    ],
)
def test_bad_input(fit, null, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap_test(fit, null, **options)


@pytest.mark.filterwarnings("ignore:.*rank-deficient")
def test_a_redundant_control_changes_no_test_of_the_others():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))
    dummies = np.eye(10)[np.arange(200) % 10]
    designs = [np.c_[x, dummies], np.c_[x, dummies[:, :3].sum(axis=1), dummies]]
    plain, redundant = (sm.OLS(y, design).fit(cov_type="HC1") for design in designs)
    tests = [bootstrap_test(fit, {"x1": 0.1}, reps=199, seed=1) for fit in (plain, redundant)]
    assert (tests[1].statistic, tests[1].pvalue) == pytest.approx((tests[0].statistic, tests[0].pvalue))
    with pytest.raises(ValueError, match="collinear"):
        bootstrap_test(redundant, {"x2": 0}, reps=199)
