"""Tables 1 to 9 of Calzolari, Di Iorio and Fiorentini (1999), with the estimated control variate and refinement."""

import warnings
from typing import NamedTuple

import numpy as np
from _report import columns, options, outputs, report

import simest
from simest import montecarlo as mc
from simest.auxiliary import AR, DistributedLag, LinearProbability
from simest.models import ARMA, CIR, CKLS, DynamicTobit, OrnsteinUhlenbeck, RandomEffectsLogit, StochasticVolatility


class Table(NamedTuple):
    model: simest.Model
    auxiliary: object
    truth: dict
    nobs: int
    plain: list
    control: list


RATE = {"mu": 0.1, "kappa": 0.5, "sigma2": 0.01}
VOLATILITY = {"intercept": 0.0, "phi": 0.9, "sigma2": 0.1}
# fmt: off
TABLES = {
    "1": Table(ARMA(0, 1, False), AR(1, False), {"ma.L1": 0.5, "sigma2": 1.0}, 5000,
               [1.1e-3, 1.0e-3], [5.9e-4, 5.3e-4]),
    "2": Table(ARMA(1, 1, False), AR(2, False), {"ar.L1": 0.4, "ma.L1": 0.4, "sigma2": 1.0}, 5000,
               [9.9e-4, 1.4e-3, 8.3e-4], [5.1e-4, 7.4e-4, 4.2e-4]),
    "3": Table(OrnsteinUhlenbeck(), None, RATE, 2000, [4.1e-5, 1.7e-3, 3.0e-7], [2.2e-5, 9.0e-4, 1.7e-7]),
    "4": Table(CIR(), None, RATE, 2000, [4.1e-6, 1.8e-3, 3.2e-7], [2.2e-6, 9.7e-4, 1.7e-7]),
    "5": Table(CKLS(), None, {"mu": 0.1, "kappa": 0.5, "gamma": 0.5, "sigma2": 0.01}, 2000,
               [4.3e-6, 1.7e-3, 9.5e-3, 2.7e-5], [2.2e-6, 9.7e-4, 5.9e-3, 1.7e-5]),
    # The paper says 5000 observations, but its variances are those of 1000. Its .25e-3 is a misprint of .25e-2.
    "6": Table(DynamicTobit(), AR(1), {"intercept": 0.0, "phi": 0.5, "sigma2": 1.0}, 1000,
               [2.9e-3, 2.9e-3, 1.3e-2], [1.9e-3, 2.5e-3, 1.0e-2]),
    "7": Table(StochasticVolatility(), DistributedLag(variance="residual"), VOLATILITY, 100_000,
               [2.8e-6, 4.4e-4, 8.2e-4], [2.5e-6, 2.5e-4, 4.6e-4]),
    "8": Table(StochasticVolatility(), DistributedLag(), VOLATILITY, 20_000,
               [1.5e-5, 7.2e-4, 8.5e-4], [1.3e-5, 4.8e-4, 5.4e-4]),
    "9": Table(RandomEffectsLogit(), LinearProbability(True), {"const": 0.5, "x1": 0.5, "sigma2": 0.5}, 10_000,
               [6.5e-3, 1.2e-3, 8.8e-3], [3.3e-3, 8.1e-4, 5.0e-3]),
}
# fmt: on
METHODS = {
    "plain": {},
    "unit": {"control_variate": "unit"},
    "estimated": {"control_variate": True},
    "refine": {"refine": 50},
}


def setup(rng, table):
    """The logit's regressor is fixed in all replications."""
    x = np.column_stack([np.ones(10_000), rng.normal(0.5, 1, 10_000)])
    return {"design": {"exog": x, "groups": np.repeat(np.arange(200), 50)} if table == "9" else {}}


def experiment(rng, table, design):
    model, auxiliary, truth, nobs = TABLES[table][:4]
    y = model.generate(truth, nobs, seed=rng, **design)
    estimator = simest.IndirectInference(y, model, auxiliary, match="params", n_sim=1, seed=rng, **design)
    figures = {}
    for method, arguments in METHODS.items():
        figures |= outputs(estimator.fit(**arguments), truth, f"{method}_")
    return figures


def variance(errors):
    estimate = mc.variance(errors)
    return f"{estimate.value:.2e} ± {100 * estimate.se / estimate.value:.0f}%".replace("e-0", "e-")


def ratio(errors, plain):
    """Return a ratio of variances with its Monte Carlo standard error, which allows for the pairing."""
    a, b = (errors - errors.mean()) ** 2, (plain - plain.mean()) ** 2
    value = a.mean() / b.mean()
    return f"{value:.2f} ± {mc.mean(a - value * b).se / b.mean():.2f}"


if __name__ == "__main__":
    args = options(__doc__, reps=1000, parts=TABLES)
    warnings.simplefilter("once")
    variances, adjustments = [], []
    for name in args.only:
        table, reps = TABLES[name], min(args.reps, max(args.reps * 3 // 10, 300)) if name in "789" else args.reps
        draws = (
            mc.Study(experiment, {"table": [name]}, setup=setup)
            .run(reps, seed=1, n_jobs=args.jobs)
            .draws.dropna(subset="plain_converged")
        )
        errors, ses = ({method: columns(draws, f"{method}_{kind}") for method in METHODS} for kind in ("error", "se"))
        print(
            f"Table {name}: {len(draws)} of {reps} fitted, {int(draws['plain_converged'].sum())} converged", flush=True
        )
        for j, parameter in enumerate(table.truth):
            row = {"Table": name if j == 0 else "", "Parameter": f"`{parameter}`"}
            plain = errors["plain"][:, j]
            paper = [f"{figures[j]:.1e}".replace("e-0", "e-") for figures in (table.plain, table.control)]
            variances.append(
                row
                | {"Plain: paper": paper[0], "Plain: ours": variance(plain)}
                | {"Control: paper": paper[1], "Control: ours": variance(errors["unit"][:, j])}
            )
            accuracy = ", ".join(f"{ses[m][:, j].mean() / errors[m][:, j].std(ddof=1):.2f}" for m in METHODS)
            gains = {
                label: ratio(errors[m][:, j], plain)
                for label, m in (("`True`", "estimated"), ("`refine=50`", "refine"))
            }
            adjustments.append(row | gains | {"Mean s.e. / SD": accuracy})
    report("calzolari_variances", variances, args.write)
    report("calzolari_adjustments", adjustments, args.write)
