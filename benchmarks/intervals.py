"""Coverage of 95% intervals and size of the J test, by kind of data, draw scheme and simulator."""

import warnings

import numpy as np
from _report import coverage, options, outputs, percents, report
from scipy.signal import lfilter

import simest
from simest import montecarlo as mc
from simest.auxiliary import AR
from simest.models import ARMA, Probit

POSITIVE = {"sigma": (0, None)}


def location(params, shocks):
    return params["mu"] + params["sigma"] * shocks


def iid(rng, **draws):
    truth = {"mu": 1.0, "sigma": 2.0}
    model = simest.Model(location, {"mu": 0.0, "sigma": 1.0}, bounds=POSITIVE)
    y = location(truth, rng.standard_normal(1000))
    return simest.SMM(y, model, lambda y: np.column_stack([y, y**2, y**3]), seed=rng, **draws), truth


def regressors(rng, **draws):
    """The regressor explains 90% of the variance."""

    def simulate(params, shocks, x):
        return params["a"] + params["b"] * x + params["sigma"] * shocks

    truth, x = {"a": 1.0, "b": 3.0, "sigma": 1.0}, rng.standard_normal(1000)
    model = simest.Model(simulate, {"a": 0.0, "b": 1.0, "sigma": 2.0}, bounds=POSITIVE)
    y = simulate(truth, rng.standard_normal(1000), x)
    moments = lambda y, x: np.column_stack([y, x * y, y**2, x**2 * y])  # noqa: E731
    return simest.SMM(y, model, moments, exog=x, seed=rng, **draws), truth


def time_series(rng, **draws):
    def simulate(params, shocks):
        return params["mu"] + lfilter([params["sigma"]], [1, -params["phi"]], shocks)

    truth = {"mu": 1.0, "phi": 0.7, "sigma": 1.0}
    start = {"mu": 0.0, "phi": 0.3, "sigma": 2.0}
    model = simest.Model(simulate, start, bounds=POSITIVE | {"phi": (-1, 1)}, dynamic=True, burn=100)
    y = simulate(truth, rng.standard_normal(1100))[100:]
    moments = lambda y: np.column_stack([y[2:], y[2:] ** 2, y[2:] * y[1:-1], y[2:] * y[:-2]])  # noqa: E731
    return simest.SMM(y, model, moments, seed=rng, **draws), truth


def clusters(rng, **draws):
    """300 groups of 2 to 8 rows, with half of the variance between groups."""

    def simulate(params, shocks):
        return params["mu"] + params["sigma"] * (shocks["group"] + shocks["row"])

    truth, groups = {"mu": 1.0, "sigma": 1.0}, np.repeat(np.arange(300), rng.integers(2, 9, 300))
    shocks = {"group": simest.Normal(per="group"), "row": simest.Normal()}
    model = simest.Model(simulate, {"mu": 0.0, "sigma": 2.0}, bounds=POSITIVE, shocks=shocks)
    y = simulate(truth, {"group": rng.standard_normal(300)[groups], "row": rng.standard_normal(len(groups))})
    moments = lambda y: np.column_stack([y, y**2, y**3])  # noqa: E731
    return simest.SMM(y, model, moments, groups=groups, seed=rng, **draws), truth


def moving_average(rng, **draws):
    """Negated shocks leave these statistics as they are."""
    truth, model = {"ma.L1": 0.5, "sigma2": 1.0}, ARMA(0, 1, constant=False)
    y = model.generate(truth, 1000, seed=rng)
    return simest.IndirectInference(y, model, AR(3, constant=False), seed=rng, **draws), truth


def short_paths(rng, **draws):
    truth, model = {"ar.L1": 0.5, "ma.L1": 0.5, "sigma2": 1.0}, ARMA(1, 1, constant=False)
    return simest.QMCMD(model.generate(truth, 1000, seed=rng), model, AR(4, constant=False), seed=rng, **draws), truth


def _choices(rng):
    x = np.column_stack([np.ones(1000), np.sort(rng.standard_normal(1000))])
    return (x @ [0.3, 0.8] + rng.standard_normal(1000) > 0).astype(float), x, {"const": 0.3, "x1": 0.8}


def probit(rng, **draws):
    """The rows are sorted by the covariate."""
    y, x, truth = _choices(rng)
    return simest.IndirectInference(y, Probit(), exog=x, seed=rng, **draws), truth


def users_probit(rng, **draws):
    y, x, truth = _choices(rng)
    model = simest.Model(lambda p, e, x: p["const"] + p["x1"] * x + e > 0, {"const": 0.0, "x1": 0.0})
    moments = lambda y, x: np.column_stack([y, y * x, y * x**2])  # noqa: E731
    return simest.SMM(y, model, moments, exog=x[:, 1], seed=rng, **draws), truth


def quantiles(rng, step=2, **draws):
    truth = {"mu": 1.0, "sigma": 0.5}
    model = simest.Model(lambda p, e: np.exp(location(p, e)), {"mu": 0.0, "sigma": 1.0}, bounds=POSITIVE)
    y = np.exp(location(truth, rng.standard_normal(1000)))
    moments = lambda y: np.sort(y)[np.arange(1, 10, step) * len(y) // 10]  # noqa: E731
    return simest.SMM(y, model, moments, seed=rng, **draws), truth


def deciles(rng, **draws):
    return quantiles(rng, step=1, **draws)


def cells(*rows):
    return [
        {"data": data, "draws": draws, "n_sim": n_sim}
        for data, schemes, sims in rows
        for draws in schemes
        for n_sim in sims
    ]


SEQUENCES = {
    "shifted Sobol": simest.draws.Sobol("shift"),
    "plain Sobol": simest.draws.Sobol(None),
    "shifted Halton": simest.draws.Halton("shift"),
    "plain Halton": simest.draws.Halton(None),
}
PARTS = {
    "data": cells(*((data, ["pseudo"], [1, 10]) for data in (iid, regressors, time_series, clusters))),
    "schemes": cells(
        (iid, ["sobol", "halton", *SEQUENCES], [1]),
        (iid, ["antithetic"], [2]),
        (moving_average, ["antithetic", "alternating", "rotation", "reversal", "permutation"], [2]),
        (short_paths, ["sobol"], [1]),
        (probit, ["sobol"], [1]),
        (probit, ["antithetic"], [2]),
    ),
    "rough": cells(*((data, ["pseudo"], [1, 10]) for data in (users_probit, quantiles, deciles))),
}


def experiment(rng, data, draws, n_sim):
    estimator, truth = data(rng, draws=SEQUENCES.get(draws, draws), n_sim=n_sim)
    return outputs(estimator.fit(), truth)


if __name__ == "__main__":
    args = options(__doc__, reps=1000, parts=PARTS)
    warnings.simplefilter("once")
    for part in args.only:
        study = mc.Study(experiment, PARTS[part]).run(args.reps, seed=1, n_jobs=args.jobs)
        rows = [
            {
                "Design": data.replace("_", " ").replace("users", "user's"),
                "Draws": draws,
                "n_sim": n_sim,
                "Coverage, %": percents(coverage(cell)),
                "J rejects, %": percents([(cell["j"].dropna() < 0.05).mean()]) if cell["j"].notna().any() else "",
                "Not converged": int((cell["converged"] != 1).sum()),
            }
            for (data, draws, n_sim), cell in study.draws.groupby(["data", "draws", "n_sim"], sort=False, observed=True)
        ]
        report(f"coverage_{part}", rows, args.write)
