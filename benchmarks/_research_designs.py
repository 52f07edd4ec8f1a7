"""Designs with holes, weights and outside information. Each fits one fresh data set and returns its 95% intervals."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import simest

NOBS = 1000


def outcome(table, truth, results):
    """Return what the study records, for the rows of `table` that `truth` names."""
    rows = table.loc[list(truth)].set_axis([key if isinstance(key, str) else key[-1] for key in truth])
    true = np.array(list(truth.values()))
    covers = (rows["lower"] <= true) & (true <= rows["upper"])
    return {
        "error": rows["estimate"] - true,
        "se": rows["std_err"],
        "covers": covers * 1.0,
        "j": results.j_test().pvalue,
    }


def holes(rng):
    """A panel of four years, with attrition and gaps."""
    truth = {"permanent": 1.0, "transitory": 0.7}
    model = simest.Model(
        lambda p, e: p["permanent"] * e[:, :1] + p["transitory"] * e[:, 1:],
        dict.fromkeys(truth, 0.5),
        bounds=dict.fromkeys(truth, (0, None)),
        shocks=simest.Normal(5),
    )
    y = model.generate(truth, NOBS, seed=rng)
    y[(rng.random(y.shape) < 0.25) | (np.arange(4) >= rng.integers(2, 7, size=(NOBS, 1)))] = np.nan
    first, second = np.triu_indices(4)
    results = simest.SMM(y, model, lambda y: y[:, first] * y[:, second], missing="mask", seed=rng).fit()
    return outcome(results.to_frame(), truth, results)


def nan_outcome(rng):
    """Wages are seen only for those who choose to work."""

    def simulate(p, e):
        wage = p["mu"] + e[:, 0]
        works = wage + e[:, 1] > p["cost"]
        return np.column_stack([works, np.where(works, wage, np.nan)])

    truth = {"mu": 1.0, "cost": 1.0}
    model = simest.Model(simulate, dict.fromkeys(truth, 0.5), shocks=simest.Normal(2))
    results = simest.SMM(model.generate(truth, NOBS, seed=rng), model, lambda d: d, missing="keep", seed=rng).fit()
    return outcome(results.to_frame(), truth, results)


def survey_weights(rng):
    """A survey of 200 districts of five households, which oversamples rich districts."""
    districts = rng.normal(0.5, 1.0, 200).repeat(5)
    y = 1.0 + 0.6 * districts + 0.8 * rng.normal(size=NOBS)
    shocks = {"district": simest.Normal(per="group"), "own": simest.Normal()}
    model = simest.Model(
        lambda p, e: p["mu"] + p["sd"] * (0.6 * e["district"] + 0.8 * e["own"]),
        {"mu": 0.0, "sd": 0.5},
        bounds={"sd": (0, None)},
        shocks=shocks,
    )
    design = {"groups": np.arange(NOBS) // 5, "sample_weights": np.exp(-0.5 * districts)}
    results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2]), seed=rng, **design).fit()
    return outcome(results.to_frame(), {"mu": 1.0, "sd": 1.0}, results)


def two_sources(rng):
    """One survey has log wages, and a smaller one has only whether they are low."""

    def simulate_moments(p, rng):
        wages = p["mu"] + p["sd"] * rng.normal(size=2000)
        return {"mean": wages.mean(), "square": np.mean(wages**2), "low": ndtr((0.5 - p["mu"]) / p["sd"])}

    wages = simest.Targets.from_data(rng.normal(1, 1, NOBS), lambda w: {"mean": w, "square": w**2})
    low = simest.Targets.from_data(rng.normal(1, 1, 400) < 0.5, lambda low: {"low": low})
    start = {"mu": 0.5, "sd": 0.5}
    estimator = simest.SMM.from_moments(
        wages + low, simulate_moments, start, bounds={"sd": (0, None)}, n_sim=2, seed=rng
    )
    results = estimator.fit()
    return outcome(results.to_frame(), {"mu": 1.0, "sd": 1.0}, results)


def calibrated(rng):
    """Choices depend on a cost from another study, whose error exceeds that of the data."""

    def simulate(p, e):
        return p["taste"] + p["sd"] * e[:, None] > p["cost"] * np.array([0.0, 1.0, 2.0])

    truth = {"taste": 0.6, "sd": 1.0}
    model = simest.Model(simulate, {"taste": 0.0, "sd": 0.7, "cost": 0.5}, bounds={"sd": (0, None)})
    y = model.generate(truth | {"cost": 0.5}, NOBS, seed=rng)
    results = simest.SMM(y, model, lambda y: y, seed=rng).fit(calibrated={"cost": (rng.normal(0.5, 0.05), 0.05)})
    return outcome(results.to_frame(), truth, results)


def other_size(rng):
    """One simulated data set of 2,500 agents."""
    truth = {"mu": 1.0, "sd": 2.0}
    model = simest.Model(
        lambda p, rng: rng.normal(p["mu"], p["sd"], 2500),
        {"mu": 0.0, "sd": 1.0},
        bounds={"sd": (0, None)},
        shocks="rng",
        nobs=2500,
    )
    y = rng.normal(1.0, 2.0, NOBS)
    results = simest.SMM(y, model, lambda y: np.column_stack([y, y**2, np.abs(y)]), n_sim=1, seed=rng).fit()
    return outcome(results.to_frame(), truth, results)


def _employment(rng):
    model = simest.Model(lambda p, e: p["taste"] + e > p["tax"], {"taste": 0.0, "tax": 0.0})
    y = model.generate({"taste": 0.5, "tax": 0.0}, NOBS, seed=rng)
    return simest.SMM(y, model, lambda y: y, seed=rng).fit(fixed={"tax": 0.0})


def discrete_counterfactual(rng):
    """The share that works, before and after a tax."""
    results = _employment(rng)
    truth = pd.Series({"baseline": ndtr(0.5), "counterfactual": ndtr(-0.3), "difference": ndtr(-0.3) - ndtr(0.5)})
    table = results.counterfactual(lambda y: {"works": y.mean()}, {"tax": 0.8}).loc["works"]
    return outcome(table, truth.to_dict(), results)


def untargeted_moment(rng):
    """The second moment of a normal outcome, when only its mean was matched."""
    model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})
    results = simest.SMM(rng.normal(1.0, 1.0, NOBS), model, lambda y: y, seed=rng).fit()
    fit = results.moment_fit(lambda y: {"square": y**2})
    return outcome(fit.assign(estimate=fit["difference"], std_err=fit["t_std_err"]), {"square": 0.0}, results)


DESIGNS = {
    "Holes": holes,
    "NaN as an outcome": nan_outcome,
    "Survey weights": survey_weights,
    "Two sources": two_sources,
    "A calibrated parameter": calibrated,
    "Another simulated size": other_size,
    "A discrete counterfactual": discrete_counterfactual,
    "An untargeted moment": untargeted_moment,
}
