"""Measure the coverage of a selection model of wages and hours, whose auxiliary model is three regressions."""

import numpy as np
import pandas as pd
from _report import options, percents, replicate, report

import simest
from simest.auxiliary import Regression

SEED = 20270102
NOBS = 1000
TRUTH = {"const": 1.0, "return": 0.4, "sigma": 0.6, "taste": -0.3, "kids": -0.8, "level": 2.0, "slope": 0.5, "sd": 0.4}
AUXILIARY = {
    "work": Regression("works ~ school + kids"),
    "pay": Regression("wage ~ school + kids"),
    "hours": Regression("hours ~ wage"),
}


def simulate(params, shocks, x):
    school, kids = np.asarray(x).T
    wage = params["const"] + params["return"] * school + params["sigma"] * shocks[:, 0]
    works = wage + params["taste"] + params["kids"] * kids > shocks[:, 1]
    hours = params["level"] + params["slope"] * wage + params["sd"] * shocks[:, 2]
    return {"works": works, "wage": np.where(works, wage, np.nan), "hours": np.where(works, hours, np.nan)}


def one_fit(rng):
    model = simest.Model(simulate, TRUTH, shocks=simest.Normal(3))
    x = pd.DataFrame({"school": rng.normal(size=NOBS), "kids": rng.integers(2, size=NOBS)})
    y = model.generate(TRUTH, exog=x, seed=rng)
    estimator = simest.IndirectInference(y, model, AUXILIARY, exog=x, missing="keep", n_sim=4, seed=rng)
    lower, upper = estimator.fit({name: 0.8 * value for name, value in TRUTH.items()}).conf_int().to_numpy().T
    return {"covers": (lower <= list(TRUTH.values())) & (list(TRUTH.values()) <= upper)}


if __name__ == "__main__":
    args = options(__doc__, reps=200)
    covers = replicate(one_fit, SEED, args)["covers"].mean(axis=0)
    row = {name: percents([share]) for name, share in zip(TRUTH, covers, strict=True)}
    report("regressions_selection", [{"": "Coverage, %", **row}], args.write)
