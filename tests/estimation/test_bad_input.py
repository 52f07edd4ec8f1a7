import numpy as np
import pandas as pd
import pytest

import simest
from simest import auxiliary, models
from simest.exceptions import DataWarning, MomentWarning

START = {"mu": 0.0, "sigma": 1.0}


@pytest.mark.parametrize(
    ("simulate", "error", "cause"),
    [
        (lambda p, e: p["mu"] + p["sigma"] * np.random.default_rng().standard_normal(500), ValueError, "fixed shocks"),
        (
            lambda p, e: p["mu"] + p["sigma"] * np.random.default_rng(3).standard_normal(500),
            ValueError,
            "do not change",
        ),
        (lambda p, e: e[1:], ValueError, r"\(499,\).*\(500,\)"),
        (lambda p, e: np.c_[e, e], ValueError, r"\(500, 2\).*\(500,\)"),
        (lambda p, e: np.log(p["mu"]) + e, ValueError, "start values"),
        (lambda p, e: None, TypeError, "return"),
        (lambda p, e: p["sgima"] * e, KeyError, "sgima"),
        (lambda p, e: e / 0 if p["mu"] < 0 else 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_faulty_simulators(y, powers, simulate, error, cause):
    with pytest.raises(error, match=cause):
        simest.SMM(y, simest.Model(simulate, START), powers, seed=1).fit()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_bug_in_mid_search_surfaces_with_its_traceback(y, powers, n_jobs):
    def buggy(params, shocks):
        return params["mu"] + params["sigma"] * shocks + (0 if params["mu"] == 0 else [][0])

    with pytest.raises(IndexError) as caught:
        simest.SMM(y, simest.Model(buggy, START), powers, seed=1).fit(n_jobs=n_jobs)
    assert "buggy" in str(caught.getrepr())


def test_writing_into_shocks_or_data_has_no_effect(smm, y, powers):
    def simulate(params, shocks):
        shocks *= params["sigma"]
        shocks += params.pop("mu")
        return shocks

    def moments(data):
        values = powers(data)
        data[:] = 0
        return values

    before = y.copy()
    fit = simest.SMM(y, simest.Model(simulate, START, bounds={"sigma": (0, None)}), moments, n_sim=4, seed=1).fit()
    np.testing.assert_allclose(fit.params, smm.fit().params, rtol=1e-8)
    np.testing.assert_array_equal(y, before)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": {"sigm": 1}}, "'mu', 'sigma'"),
        ({"fixed": {"Mu": 1}}, "'mu', 'sigma'"),
        ({"start": {"sigma": -1}}, r"bounds \(0, inf\)"),
        ({"fixed": {"sigma": np.nan}}, "finite"),
        ({"weights": np.eye(2)}, r"\(2, 2\).*\(3, 3\)"),
        ({"weights": np.diag([1, -1, 1])}, "positive semi-definite"),
        ({"weights": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"weights": np.diag([1, 0, 0])}, "fewer moments"),
        ({"weights": "best"}, "'optimal'"),
        ({"cov_type": "HC1"}, "'robust'"),
        ({"cov_type": "cluster"}, "groups="),
        ({"cov_reps": 100}, "cov_reps applies"),
        ({"control_variate": True}, "refine="),
        ({"control_variate": "yes"}, "'unit'"),
        ({"refine": -1}, "refine"),
        ({"n_starts": 0}, "n_starts"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"optimizer": "newton-cg"}, "optimizer"),
        ({"optimizer": "differential_evolution"}, "finite bounds"),
    ],
)
def test_bad_options(smm, options, cause):
    with pytest.raises(ValueError, match=cause):
        smm.fit(**options)


@pytest.mark.parametrize("count", [0, -3, 2.5, True, "10"])
def test_bad_counts(smm, y, normal, powers, count):
    with pytest.raises(ValueError, match="n_sim"):
        simest.SMM(y, normal, powers, n_sim=count)
    fit = smm.fit()
    for method in (fit.pmc_test, fit.bootstrap_test, lambda null, reps: fit.bootstrap(reps)):
        with pytest.raises(ValueError, match="reps"):
            method({"mu": 1}, reps=count)


def test_draws_that_do_not_fit_or_apply(y, normal, powers):
    with pytest.raises(MemoryError, match="GiB"):
        simest.SMM(y, normal, powers, n_sim=10**12)
    with pytest.raises(ValueError, match="even"):
        simest.SMM(y, normal, powers, n_sim=3, draws="antithetic")
    with pytest.raises(ValueError, match="do not apply"):
        simest.SMM(y, simest.Model(normal._function, START, shocks="rng"), powers, draws="sobol")
    with pytest.raises(ValueError, match="'mu', 'sigma'"):
        simest.Model(normal._function, START, bounds={"sd": (0, None)})
    with pytest.raises(ValueError, match="exog does not apply"):
        simest.IndirectInference(y, models.ARMA(1, 0), exog=y)


class TestMoments:
    def test_too_few(self, y, normal):
        with pytest.raises(ValueError, match="2 parameters and 1 moments"):
            simest.SMM(y, normal, lambda y: y).fit()

    @pytest.mark.parametrize("moment", [lambda y: y, lambda y: y[:, None], np.mean, lambda y: {"mean": y.mean()}])
    def test_one_for_one_parameter(self, y, normal, moment):
        fit = simest.SMM(y, normal, moment, seed=1).fit(fixed={"sigma": 2})
        assert fit.bse["mu"] == pytest.approx(y.std() * np.sqrt(1.1 / 500), rel=3.5 / np.sqrt(800))
        assert "just identified" in fit.j_test().note

    def test_labels_are_matched_by_name(self, smm, y, normal, powers):
        def moments(data, last="c"):
            table = pd.DataFrame(powers(data), columns=["a", "b", "c"])
            return table if np.isin(data, y).all() else table[["c", "a", "b"]].rename(columns={"c": last})

        np.testing.assert_allclose(simest.SMM(y, normal, moments, n_sim=4, seed=1).fit().params, smm.fit().params)
        with pytest.raises(ValueError, match=r"'c'.*'z'"):
            simest.SMM(y, normal, lambda data: moments(data, "z"), seed=1).fit()

    @pytest.mark.parametrize(
        ("extra", "named", "df"),
        [
            (lambda y: [2 * y], "'m1', 'm4'", 1),
            (lambda y: [0 * y + 0.1], "'m4'", 1),
            (lambda y: [np.tanh(y), 1 - np.tanh(y)], "'m4', 'm5'", 2),
        ],
    )
    @pytest.mark.parametrize("cov_type", ["robust", "hac", "bootstrap"])
    def test_redundant_ones_are_named_and_not_counted(self, y, normal, powers, extra, named, df, cov_type):
        with pytest.warns(MomentWarning, match=named):
            fit = simest.SMM(y, normal, lambda y: np.column_stack([powers(y), *extra(y)]), seed=1).fit(
                cov_type=cov_type
            )
        lean = simest.SMM(y, normal, lambda y: np.column_stack([powers(y), *extra(y)[1:]]), seed=1).fit(
            cov_type=cov_type
        )
        assert fit.j_test().df == df
        np.testing.assert_allclose(fit.params, lean.params, rtol=1e-3)

    def test_wrong_shapes_and_missing_values(self, y, normal, powers):
        with pytest.raises(ValueError, match="column_stack"):
            simest.SMM(y, normal, lambda y: powers(y).T)
        with pytest.raises(ValueError, match="NaN"):
            simest.SMM(pd.Series(y), normal, lambda y: y * y.shift())
        with pytest.raises(ValueError, match="needs contributions"):
            simest.SMM(y, normal, lambda y: np.quantile(y, [0.2, 0.8])).fit(cov_type="robust")


class TestData:
    @pytest.mark.parametrize(
        "form",
        [list, pd.Series, pd.DataFrame, lambda v: v[:, None]]
        + [
            lambda v, t=t: pd.Series(v).astype(t)
            for t in (int, "float32", "Int64", "Float64", "int64[pyarrow]", object)
        ],
    )
    def test_forms_and_types_give_the_same_result(self, y, normal, powers, form):
        plain, other = (simest.SMM(data, normal, powers, seed=1).fit() for data in (y.round(), form(y.round())))
        np.testing.assert_allclose(other.params, plain.params, rtol=1e-9)

    @pytest.mark.parametrize("text", ["1,5", ".", "3%"])
    def test_text(self, normal, powers, text):
        with pytest.raises(ValueError, match=f"'wage'.*'{text}'"):
            simest.SMM(pd.DataFrame({"wage": ["1.0", "2", text, "4"]}), normal, powers)
        data = pd.DataFrame({"y": [0, 1] * 5, "wage": [*"123456789", text]})
        with pytest.raises(ValueError, match=f"'wage'.*'{text}'"):
            models.Probit.from_formula("y ~ wage", data)

    def test_missing_values(self, y, normal, powers):
        holed = np.insert(y, [3, 9], np.nan)
        with pytest.raises(ValueError, match=r"2 missing.*row 3"):
            simest.SMM(holed, normal, powers)
        with pytest.raises(ValueError, match="infinite"):
            simest.SMM(np.append(y, np.inf), normal, powers, missing="drop")
        dropped, plain = (simest.SMM(data, normal, powers, seed=1, missing="drop").fit() for data in (holed, y))
        np.testing.assert_array_equal(dropped.params, plain.params)
        assert (
            simest.IndirectInference(pd.Series(y).cumsum().diff(), models.ARMA(1, 0), missing="drop", seed=1).fit().nobs
            == 499
        )
        with pytest.raises(ValueError, match="gap"):
            simest.IndirectInference(holed, models.ARMA(1, 0), missing="drop")

    @pytest.mark.parametrize(
        "labels",
        [
            lambda d: d,
            lambda d: d.to_period("D"),
            lambda d: d.strftime("%Y-%m-%d"),
            lambda d: d.strftime("%d/%m/%Y"),
            lambda d: d.date,
        ],
    )
    def test_dates(self, y, labels):
        series = pd.Series(y, index=labels(pd.bdate_range("2020-01-01", periods=501).delete(7)))
        plain = simest.IndirectInference(series, models.OrnsteinUhlenbeck(), seed=1)._problem.observed
        for rows in (np.arange(500)[::-1], np.random.default_rng(0).permutation(500)):
            with pytest.warns(DataWarning, match="sorted"):
                estimator = simest.IndirectInference(series.iloc[rows], models.OrnsteinUhlenbeck(), seed=1)
            np.testing.assert_array_equal(estimator._problem.observed, plain)
        with pytest.raises(ValueError, match="repeats"):
            simest.IndirectInference(series.iloc[[0, *range(500)]], models.ARMA(1, 0))

    def test_misaligned_inputs(self, y, normal, powers):
        with pytest.raises(ValueError, match="500 rows, exog has 499"):
            simest.SMM(y, normal, powers, exog=y[1:])
        with pytest.raises(ValueError, match="different indexes"):
            simest.SMM(pd.Series(y), normal, powers, groups=pd.Series(y).iloc[::-1])

    def test_data_that_the_model_cannot_describe(self, y, normal, powers):
        x = pd.DataFrame({"const": 1.0, "a": y, "b": 2 * y, "c": y**2})
        cases = [
            (lambda: simest.SMM(np.ones(50), normal, powers), "constant"),
            (lambda: simest.IndirectInference(y[:5], models.ARMA(1, 1)), "too short"),
            (lambda: simest.IndirectInference(y, models.CIR()), "positive"),
            (lambda: simest.IndirectInference(y, models.DynamicTobit()), "censoring"),
            (lambda: simest.IndirectInference(y[::-1] > 0, models.Probit(), exog=x), "collinear.*'a', 'b'"),
            (lambda: simest.IndirectInference(y, normal, auxiliary.OLS(), exog=x), "collinear"),
            (lambda: simest.IndirectInference(y, models.RandomEffectsLogit(), exog=x), "binary"),
            (lambda: simest.IndirectInference(y > 0, models.RandomEffectsLogit(), exog=x), "groups"),
            (lambda: simest.IndirectInference(y > 0, models.Probit(), exog=x[["const", "a"]]), "separates"),
            (lambda: simest.IndirectInference(y, normal, auxiliary.AR(1)), "dynamic=True"),
            (lambda: simest.IndirectInference(y, normal), "no default auxiliary"),
        ]
        for build, cause in cases:
            with pytest.raises(ValueError, match=cause):
                build()

    def test_formulas_keep_missing_rows_for_the_estimator_to_judge(self, y):
        data = pd.DataFrame({"y": y > 1, "x": pd.array(y[::-1], "Float64"), "kind": ["a", "b"] * 250})
        data.loc[4, "x"] = pd.NA
        with pytest.raises(ValueError, match="row 4"):
            models.Probit.from_formula("y ~ x + kind", data)
        fit = models.Probit.from_formula("y ~ np.tanh(x) + kind", data, missing="drop", seed=1).fit()
        assert (fit.nobs, list(fit.params.index)) == (499, ["Intercept", "kind[T.b]", "np.tanh(x)"])


def test_masks_and_indices_keep_their_types_and_other_integers_cannot_overflow(y, normal):
    data = pd.DataFrame({"wage": y, "works": y[::-1] > 1})
    model = simest.Model(
        lambda p, e, kind: np.c_[np.array([p["a"], 1.0])[kind] + e[:, 0], e[:, 1] > 0],
        {"a": 0.0},
        shocks=simest.Normal(2),
    )
    fit = simest.SMM(data, model, lambda d, kind: d.wage[d.works].mean(), exog=np.arange(500) % 2, seed=1).fit()
    assert fit.moment_fit()["observed"].iloc[0] == pytest.approx(data.wage[data.works].mean())
    wages = (1e5 * y).astype(int)
    fit = simest.SMM(wages, normal, lambda y: np.column_stack([y, y**4]), seed=1).fit({"sigma": 1e5})
    assert fit.moment_fit()["observed"].iloc[1] == pytest.approx(np.mean(wages.astype(float) ** 4))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([range(1900, 2025), range(1, 5)]),
        pd.period_range("1970-01", periods=500, freq="M").strftime("%Y%m").astype(int),
        pd.period_range("1970-01", periods=500, freq="M").strftime("%YM%m"),
        pd.Index(np.arange(500) / 4 + 1880),
    ],
    ids=["year and quarter", "197001", "1970M01", "1970.25"],
)
def test_other_date_labels_are_sorted_too(y, index):
    with pytest.warns(DataWarning, match="sorted"):
        estimator = simest.IndirectInference(pd.Series(y, index).sample(frac=1, random_state=0), models.ARMA(1, 0))
    np.testing.assert_array_equal(estimator._problem.sample.endog, y)


def test_a_panels_dates_are_sorted_and_its_gaps_are_named():
    wide = models.DynamicPanel().generate({"phi": 0.5, "sigma2": 1.0}, (50, 5), seed=0)
    long = pd.DataFrame(wide, columns=range(2001, 2006)).stack()
    shuffled, holed = long.sample(frac=1, random_state=0), long.drop((7, 2003))
    with pytest.warns(DataWarning, match="sorted"):
        estimator = simest.IndirectInference(shuffled, models.DynamicPanel(), groups=shuffled.index.codes[0])
    np.testing.assert_allclose(
        estimator._problem.observed, simest.IndirectInference(wide, models.DynamicPanel())._problem.observed
    )
    with pytest.warns(DataWarning, match="gap.*2002.*2004"):
        simest.IndirectInference(holed, models.DynamicPanel(), groups=holed.index.codes[0])


def test_a_total_row_does_not_hide_the_dates():
    labels = [*pd.date_range("2000", periods=99, freq="MS").strftime("%Y-%m-%d")[::-1], "Total"]
    series = pd.Series(np.random.default_rng(0).standard_normal(100), labels)
    with pytest.raises(ValueError, match="also 'Total'"):
        simest.IndirectInference(series, models.ARMA(1, 0))
