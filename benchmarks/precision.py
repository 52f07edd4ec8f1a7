"""What each way of removing simulation noise leaves of it, and what it costs, by kind of model.

The data are held fixed, so the variance over seeds is simulation noise alone. It is given relative to the data's
own variance, for the worst parameter. Times are relative to a fit with one pseudo-random simulation.
"""

import time
import warnings

import numpy as np
from _report import columns, options, report

import simest
from simest import montecarlo as mc
from simest.auxiliary import AR
from simest.models import ARMA, CIR, DynamicTobit, Probit, StochasticVolatility

X = np.column_stack([np.ones(2000), np.random.default_rng(0).standard_normal(2000)])
LOGNORMAL = simest.Model(
    lambda p, e: np.exp(p["mu"] + p["sigma"] * e), {"mu": 0.1, "sigma": 0.6}, bounds={"sigma": (0, None)}
)
# The model, its true values, the statistics, the regressors, and the antithetic scheme that suits it.
MODELS = {
    "Smooth cross-section": (LOGNORMAL, [0.0, 0.5], lambda y: np.column_stack([np.sqrt(y), y]), None, "antithetic"),
    "Probit": (Probit(), [0.3, 0.8], None, X, "antithetic"),
    "ARMA(1,1)": (ARMA(1, 1, False), [0.4, 0.4, 1.0], AR(2, False), None, "alternating"),
    "CIR": (CIR(), [0.1, 0.5, 0.01], None, None, "alternating"),
    "Dynamic Tobit": (DynamicTobit(), [0.0, 0.5, 1.0], None, None, "antithetic"),
    "Volatility": (StochasticVolatility(), [0.0, 0.9, 0.3], None, None, "antithetic"),
}
METHODS = ["Plain", "`n_sim=10`", "Sobol (`QMCMD`)", "Antithetic pair", "Control variate", "`refine=50`"]


def fit(name, method, seed):
    model, truth, statistics, exog, antithetic = MODELS[name]
    y = model.generate(dict(zip(model.bounds or ["const", "x1"], truth, strict=True)), 2000, exog=exog, seed=1)
    kind = simest.QMCMD if method == METHODS[2] else simest.IndirectInference
    draws = {METHODS[1]: {"n_sim": 10}, METHODS[3]: {"n_sim": 2, "draws": antithetic}}.get(method, {"n_sim": 1})
    adjustment = {METHODS[4]: {"control_variate": True}, METHODS[5]: {"refine": 50}}.get(method, {})
    begin = time.perf_counter()
    results = kind(y, model, statistics, exog=exog, seed=seed, **draws).fit(**adjustment)
    return results, time.perf_counter() - begin


def experiment(rng, name, method):
    results, seconds = fit(name, method, rng)
    return {"estimate": results.params, "data": results.bse**2 * (1 - results.simulation_share), "seconds": seconds}


if __name__ == "__main__":
    args = options(__doc__, reps=200)
    warnings.simplefilter("once")
    # Plain moments have no auxiliary model to simulate.
    cells = [
        {"name": n, "method": m} for n in MODELS for m in METHODS if (n, m) != ("Smooth cross-section", METHODS[4])
    ]
    draws, rows = mc.Study(experiment, cells).run(args.reps, seed=1, n_jobs=args.jobs).draws, []
    for name, block in draws.groupby("name", sort=False, observed=True):
        by_method = dict(list(block.groupby("method", sort=False, observed=True)))
        data, unit = (
            np.nanmedian(columns(by_method[METHODS[1]], "data"), axis=0),
            by_method["Plain"]["seconds"].median(),
        )
        rows.append({"Model": name} | dict.fromkeys(METHODS[1:], "n/a"))
        for method, cell in list(by_method.items())[1:]:
            noise = (np.nanvar(columns(cell, "estimate"), axis=0) / data).max()
            rows[-1][method] = f"{noise:.0%}, {cell['seconds'].median() / unit:.1f}×"
    report("precision", rows, args.write)
