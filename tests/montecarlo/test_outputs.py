import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import simest
from simest import inference
from simest import montecarlo as mc

TRUE = {"const": 1, "x": 2}


def ols(rng):
    exog = pd.DataFrame({"const": 1.0, "x": rng.normal(size=6)})
    return sm.OLS(exog @ [1, 2] + rng.normal(size=6), exog).fit()


@pytest.fixture(scope="module")
def fits():
    return mc.Study(ols).run(400, seed=1)


def test_a_group_equals_its_members(fits):
    together = fits.summary("params", true=TRUE, se="bse").to_frame()
    apart = [fits.summary(f"params[{name}]", true=value, se=f"bse[{name}]").to_frame() for name, value in TRUE.items()]
    pd.testing.assert_frame_equal(together, pd.concat(apart))
    for true in ([1, 2], pd.Series({"x": 2, "const": 1}), {"params": TRUE}):
        pd.testing.assert_frame_equal(fits.summary("params", true=true, se="bse").to_frame(), together)


def test_t_intervals_cover_where_normal_ones_do_not(fits):
    for df, rate in [("df_resid", 0.95), (4, 0.95), (None, 1 - 2 * stats.t.sf(1.96, 4))]:
        coverage = fits.measure("coverage", "params", true=TRUE, se="bse", df=df).to_frame()["value"]
        np.testing.assert_allclose(coverage, rate, atol=3.5 * np.sqrt(rate * (1 - rate) / 400))


def test_groups_of_two_estimators():
    results = mc.Study(lambda rng: {"a": ols(rng), "b": ols(rng)}).run(20, seed=1)
    table = results.measure("mean", "a[params]", versus="b[params]").to_frame()["value"]
    assert table.iloc[1] == pytest.approx((results.draws["a[params][x]"] - results.draws["b[params][x]"]).mean())
    both = ["a[params]", "b[params]"]
    table = results.measure("model_se", both, se={"a[params]": "a[bse]", "b[params]": "b[bse]"}).to_frame()["value"]
    assert table.iloc[3] == pytest.approx(np.sqrt(np.mean(results.draws["b[bse][x]"] ** 2)))
    with pytest.raises(ValueError, match="entry for each"):
        results.measure("model_se", both, se="a[bse]")
    with pytest.raises(ValueError, match="has 3 values"):
        results.measure("bias", "a[params]", true=[1, 2, 3])


def smm(y):
    model = simest.Model(lambda params, shocks: params["mu"] + shocks, {"mu": 0.0})
    return simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=1).fit()


@pytest.mark.parametrize(
    ("analyse", "output", "read"),
    [
        (lambda y: stats.ttest_1samp(y, 0), "pvalue", lambda result: result.pvalue),
        (lambda y: stats.pearsonr(y, y**2), "statistic", lambda result: result.statistic),
        (lambda y: stats.linregress(y, y**2), "slope", lambda result: result.slope),
        (lambda y: stats.binomtest(int(sum(y > 0)), len(y)), "pvalue", lambda result: result.pvalue),
        (lambda y: optimize.minimize(lambda b: np.sum((y - b) ** 2), [0]), "x[0]", lambda result: result.x[0]),
        (lambda y: sm.OLS(y, np.ones(len(y))).fit().t_test("const = 0"), "statistic", lambda r: r.tvalue.item()),
        (lambda y: sm.Logit(y > 0, np.ones(len(y))).fit(disp=0), "bse[0]", lambda result: result.bse[0]),
        (lambda y: inference.ar_coefficient(y, reps=19, seed=1), "pvalue", lambda result: result.pvalue),
        (mc.mean, "se", lambda result: result.se),
        (smm, "params[mu]", lambda result: result.params["mu"]),
        (smm, "j_pvalue", lambda result: result.j_test().pvalue),
    ],
)
def test_results_of_other_libraries_are_outputs(analyse, output, read):
    def experiment(rng):
        y = rng.normal(size=200)
        result = analyse(y)
        return {"nested": result, "expected": read(result)}

    nested = mc.Study(experiment).run(1, seed=1).draws
    alone = mc.Study(lambda rng: analyse(rng.normal(size=200))).run(1, seed=1).draws
    group, bracket, label = output.partition("[")
    assert nested[f"nested[{group}]{bracket}{label}"].item() == alone[output].item() == nested["expected"].item()


def test_scipy_results_in_a_batch_and_by_position():
    batch = mc.Study(lambda rng, size: stats.ttest_1samp(rng.normal(size=(5, size)), 0), batch=4).run(4, seed=1).draws
    np.testing.assert_allclose(batch["pvalue"], 2 * stats.t.sf(batch["statistic"].abs(), 4))
    draws = mc.Study(lambda rng: {"t": stats.shapiro(rng.normal(size=9))}).run(2, seed=1).draws
    assert draws["t[1]"].tolist() == draws["t[pvalue]"].tolist()


def test_an_unknown_object_is_named():
    with pytest.raises(ValueError, match=r"'a' must hold numbers.*type object"):
        mc.Study(lambda rng: {"a": object()}).run(2)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_warnings_are_recorded_for_each_replication(n_jobs, tmp_path):
    def experiment(rng, limit):
        x = rng.random()
        if x > limit:
            warnings.warn(f"{x} is large", UserWarning, stacklevel=1)
        return {"x": x}

    with pytest.warns(UserWarning, match="is large"):
        results = mc.Study(experiment, {"limit": [1, 0.7]}).run(40, seed=1, n_jobs=n_jobs, checkpoint=tmp_path)
    expected = results.draws.query("x > limit")
    for found in (results.warnings, mc.read_checkpoint(tmp_path).warnings):
        assert found[["limit", "rep"]].to_numpy().tolist() == expected[["limit", "rep"]].to_numpy().tolist()
        assert found["warning"].tolist() == [f"UserWarning: {x} is large" for x in expected["x"]]
