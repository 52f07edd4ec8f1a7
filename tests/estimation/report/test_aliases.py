"""A boolean in a formula is shown as ``b[T.True]``, and answers to ``b`` as it did in release 0.1."""

import pickle

import numpy as np
import pandas as pd
import pytest

import simest

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"b": RNG.random(400) < 0.5, "x": RNG.normal(size=400)})
DATA["y"] = 1 + 2 * DATA["b"] + DATA["x"] + RNG.normal(size=400)
LONG = "b[T.True]"
both_names = pytest.mark.parametrize("b", ["b", LONG])


class Linear(simest.Model):
    """Like the built-in models, it names its parameters after the regressors."""

    def __init__(self):
        super().__init__(lambda p, e, x: np.asarray(x) @ list(p.values()) + e, None)

    def for_design(self, sample):
        return self.copy_with(bounds=dict.fromkeys(sample.exog_names, (None, None)))

    def start_values(self, sample, known):
        return dict.fromkeys(sample.exog_names, 0.5)


def estimator(data=DATA, formula="y ~ b + x"):
    return simest.IndirectInference.from_formula(formula, data, Linear(), simest.auxiliary.OLS(), n_sim=2, seed=1)


@pytest.fixture(scope="module")
def fit():
    return estimator().fit()


@pytest.fixture(scope="module")
def numeric():
    """The fit in which ``b`` is the parameter's own name."""
    return estimator(DATA.astype(float)).fit()


READINGS = {
    "params": lambda r, b: [r.params[b], r.params.loc[b], r.params.get(b), r.params.at[b], b in r.params],
    "lists": lambda r, b: [*r.params[["x", b]], *r.params.drop(b), *r.params.reindex([b])],
    "series": lambda r, b: [s[b] for s in (r.bse, r.tvalues, r.pvalues, r.simulation_share, r.params_unadjusted)],
    "derived": lambda r, b: [(r.params / r.bse).round(3)[b], r.params.sort_values()[b], r.to_frame().T[b]["z"]],
    "aligned": lambda r, b: (r.params - pd.Series({"x": 1, b: 2, "Intercept": 1}))[[b, "x"]],
    "aligned in order": lambda r, b: (r.params - pd.Series({"Intercept": 1, b: 2, "x": 1}))[[b, "x"]],
    "tables": lambda r, b: [*r.conf_int().loc[b], *r.to_frame().loc[b], r.cov_params().loc[b, b], r.minima[b][0]],
    "moments": lambda r, b: [t.loc[b, b] for t in (r.jacobian, r.sensitivity(), r.moment_cov, r.weight_matrix)],
    "diagnostics": lambda r, b: [r.moment_fit().loc[b, "observed"], r.precision_loss().loc[b, b]],
    "text": lambda r, b: [r.t_test(f"2 * {b} = x").statistic, r.wald_test([f"{b} = 2", "x = 1"]).statistic],
    "mapping": lambda r, b: [r.t_test(null).statistic for null in ({b: 2}, pd.Series({b: 2}), pd.DataFrame({b: [1]}))],
    "function": lambda r, b: r.delta_method(lambda p: [p[b] / p["x"], p.get(b) * (b in p)])["std_err"],
}


@both_names
@pytest.mark.parametrize("read", READINGS.values(), ids=READINGS)
def test_results_answer_to_both_names_also_when_saved(fit, numeric, read, b, tmp_path):
    fit.save(tmp_path / "fit.json")
    for results in (fit, simest.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(read(results, b), read(numeric, "b"), rtol=1e-6, equal_nan=False)


REFITS = {
    "profile": lambda r, b: [*r.profile(b, [1.8])["criterion"], *r.profile("x", [1.0])[b]],
    "bootstrap": lambda r, b: r.bootstrap(5, seed=2).draws[b],
    "pickled bootstrap": lambda r, b: [pickle.loads(pickle.dumps(r.bootstrap(5, seed=2))).bse[b]],
    "replay": lambda r, b: [r.bootstrap(2, seed=2).replay(1)[b]],
    "bootstrap_test": lambda r, b: [r.bootstrap_test({b: 2}, reps=3, seed=2).statistic],
    "pmc_test": lambda r, b: [r.pmc_test({b: 2, "x": 1}, reps=3, seed=2).statistic],
    "nuisance": lambda r, b: [r.pmc_test({"Intercept": 1, "x": 1}, nuisance={b: [2]}, reps=3, seed=2).statistic],
    "pmc_conf_set": lambda r, b: [2.0 in r.pmc_conf_set(b, 0.2, reps=4, grid=[2.0, 9.0], seed=2)],
    "simulate": lambda r, b: r.simulate({b: 5}, seed=2),
    "new params": lambda r, b: r.counterfactual(lambda y, x: y, lambda p: {b: p[b] / 2}, n_sim=2)["estimate"],
    "new exog": lambda r, b: r.counterfactual(lambda y, x: y, exog=lambda x: x.assign(**{b: 1.0}), n_sim=2)["estimate"],
    "check": lambda r, b: [r.check(20, seed=2).bias[b]],
    "study": lambda r, b: r.study().run(2, seed=2).draws[f"estimate[{b}]"],
    "design": lambda r, b: r.study({b: [3.0]}).run(2, seed=2).draws[f"true[{b}]"],
    "measure": lambda r, b: r.study().run(3, seed=2).measure("bias", f"estimate[{b}]", true={b: 2}).to_frame()["value"],
}


@both_names
@pytest.mark.parametrize("refit", REFITS.values(), ids=REFITS)
def test_what_simulates_again_takes_both_names(fit, numeric, refit, b):
    np.testing.assert_allclose(refit(fit, b), refit(numeric, "b"), rtol=1e-6, equal_nan=False)


@both_names
def test_the_options_of_a_fit_take_both_names(fit, b):
    for options in (
        {"fixed": {b: 2}},
        {"calibrated": {b: (2, 0.1)}},
        {"constraints": f"{b} = 2"},
        {"constraints": simest.Constraint(lambda p: p[b], equals=2)},
    ):
        assert estimator().fit(**options).params[LONG] == pytest.approx(2)
    names = ["Intercept", b, "x", "sigma2"]
    other = estimator().fit({b: 3}, weights=pd.DataFrame(fit.weight_matrix.to_numpy(), names, names))
    assert ((other.params - fit.params).abs() < 0.05 * fit.bse).all()


@both_names
@pytest.mark.parametrize(
    "index",
    [
        lambda p, x, b: p["Intercept"] + p[b] * x[b] + p["x"] * x["x"],
        lambda p, x, b: sum(p[column] * x[column] for column in x),
        lambda p, x, b: x[list(p)].to_numpy() @ list(p.values()),
        lambda p, x, b: x @ pd.Series(p),
    ],
    ids=["by name", "by column", "by parameter", "aligned"],
)
def test_a_users_functions_read_the_column_by_both_names(index, b):
    def params(data, b):
        model = simest.Model(lambda p, e, x: index(p, x, b) + e, {"x": 0.5, b: 0.5, "Intercept": 0.5})
        moments = lambda y, x: np.column_stack([y, y * x[b], y * x["x"]])  # noqa: E731
        return simest.SMM.from_formula("y ~ b + x", data, model, moments, n_sim=1, seed=1).fit().params

    np.testing.assert_allclose(params(DATA, b), params(DATA.astype(float), "b"), rtol=1e-6)


def test_a_built_in_model_with_an_interaction():
    data = DATA.assign(y=DATA["y"] > 2)
    fit = simest.models.Probit.from_formula("y ~ b * x", data, n_sim=2, seed=1).fit(fixed={"b:x": 0.0})
    assert list(fit.params.index) == ["Intercept", LONG, "x", f"{LONG}:x"]
    assert (fit.params.b, fit.params["b:x"]) == (fit.params[LONG], 0)
    assert fit.t_test("b + b:x").effect == pytest.approx(fit.params[LONG])


def test_a_comparison_has_one_row_for_both_names(fit, numeric):
    (row,) = [line for line in str(simest.compare([fit, numeric])).splitlines() if line.startswith("b")]
    name, one, other = row.split()
    assert (name, one) == (LONG, other)


def test_both_names_at_once_and_unknown_ones_are_refused(fit):
    with pytest.raises(ValueError, match="names both"):
        estimator().fit(fixed={"b": 1, LONG: 2})
    with pytest.raises(KeyError):
        fit.params["c"]
