"""Fitted models in small samples: the level of exact tests, the coverage of three intervals, and a panel's bias."""

import warnings

import numpy as np
from _report import options, report

import simest
from simest import montecarlo as mc
from simest.auxiliary import AR, Sample, Within
from simest.models import ARMA, CIR, DynamicPanel, OrnsteinUhlenbeck, Probit

NORMAL = simest.Model(lambda p, e: p["mu"] + p["sigma"] * e, {"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)})
X = np.column_stack([np.ones(20), np.tile([-1.0, 1.0], 10)])
# The model, its true values, the statistics, and the tested parameters if they are not all.
LEVELS = {
    "Normal, three moments": (NORMAL, {"mu": 1.0, "sigma": 2.0}, lambda y: np.column_stack([y, y**2, y**3]), None),
    "MA(1)": (ARMA(0, 1, False), {"ma.L1": 0.5, "sigma2": 1.0}, None, None),
    "CIR, score matching": (CIR(), {"mu": 0.1, "kappa": 0.5, "sigma2": 0.01}, None, None),
    "Probit, with ties": (Probit(), {"const": 0.0, "x1": 0.2}, lambda y, x: x * y[:, None], None),
    "Normal mean, local": (NORMAL, {"mu": 1.0, "sigma": 2.0}, lambda y: np.column_stack([y, y**2]), ["mu"]),
    "Normal mean, maximised": (NORMAL, {"mu": 1.0, "sigma": 2.0}, lambda y: np.column_stack([y, y**2]), ["mu"]),
}
# The model, its true values, the statistics, the sample size and the parameter of interest.
INTERVALS = {
    "MA(1), θ = 0.8, n = 100, AR(1)": (ARMA(0, 1, False), {"ma.L1": 0.8, "sigma2": 1.0}, AR(1, False), 100, "ma.L1"),
    "MA(1), θ = 0.8, n = 100, default": (ARMA(0, 1, False), {"ma.L1": 0.8, "sigma2": 1.0}, None, 100, "ma.L1"),
    "Ornstein-Uhlenbeck, κ = 0.1, 200 quarters": (
        OrnsteinUhlenbeck(0.25, substeps=4), {"mu": 5.0, "kappa": 0.1, "sigma2": 1.0}, None, 200, "kappa"
    ),
}  # fmt: skip


def percent(events):
    estimate = mc.mean(events.dropna())
    return f"{100 * estimate.value:.1f} ± {100 * estimate.se:.1f}"


def level(rng, design):
    model, truth, statistics, tested = LEVELS[design]
    exog = X if isinstance(model, Probit) else None
    y = model.generate(truth, 20, exog=exog, seed=rng)
    fit = simest.IndirectInference(y, model, statistics, exog=exog, n_sim=2, seed=rng).fit()
    nuisance = {"sigma": [2.0]} if design.endswith("maximised") else None
    test = fit.pmc_test({name: truth[name] for name in tested or truth}, reps=19, seed=rng, nuisance=nuisance)
    return {"rejects": test.pvalue <= 0.05}


def levels(args):
    draws = mc.Study(level, {"design": list(LEVELS)}).run(args.reps or 2000, seed=1, n_jobs=args.jobs).draws
    cells = draws.groupby("design", sort=False, observed=True)["rejects"]
    return [
        {"Design": name, "Rejects at 5%, %": percent(cell), "Failed": int(cell.isna().sum())} for name, cell in cells
    ]


def interval(rng, design):
    model, truth, statistics, nobs, name = INTERVALS[design]
    fit = simest.IndirectInference(model.generate(truth, nobs, seed=rng), model, statistics, seed=rng).fit()
    boot = fit.bootstrap(79, scheme="parametric", seed=rng)
    tables = {
        "Default": fit.conf_int(),
        "Wald": fit.conf_int(method="wald"),
        "Percentile": boot.conf_int(),
        "Studentised": boot.conf_int(method="studentized"),
    }
    covers = {
        kind: table.loc[name, "lower"] <= truth[name] <= table.loc[name, "upper"] for kind, table in tables.items()
    }
    # The inverted set holds the true value exactly when the test does not reject it.
    return covers | {"Inverted": fit.pmc_test({name: truth[name]}, reps=39, seed=rng).pvalue > 0.05}


def intervals(args):
    draws = mc.Study(interval, {"design": list(INTERVALS)}).run(args.reps or 400, seed=1, n_jobs=args.jobs).draws
    return [
        {"Design": name}
        | {kind: percent(cell[kind]) for kind in ("Default", "Wald", "Percentile", "Studentised", "Inverted")}
        | {"Failed": int(cell["Wald"].isna().sum())}
        for name, cell in draws.groupby("design", sort=False, observed=True)
    ]


def short_panel(rng):
    y = DynamicPanel().generate({"phi": 0.8, "sigma2": 1.0}, (200, 5), seed=rng) + rng.normal(size=(200, 1)) / 0.2
    within = Within().prepare(Sample(y)).statistics(Sample(y))[0]
    return {"Within": within, "DynamicPanel": simest.IndirectInference(y, DynamicPanel(), seed=rng).fit().params["phi"]}


def panel(args):
    draws = mc.Study(short_panel).run(args.reps or 1000, seed=1, n_jobs=args.jobs).draws
    biases = {name: mc.mean(draws[name] - 0.8) for name in ("Within", "DynamicPanel")}
    return [
        {"Estimator": name, "Bias": f"{b.value:.4f} ± {b.se:.4f}", "SD": f"{draws[name].std():.3f}"}
        for name, b in biases.items()
    ]


PARTS = {part.__name__: part for part in (levels, intervals, panel)}

if __name__ == "__main__":
    args = options(__doc__, parts=PARTS)
    # Estimates on a bound are what these designs are about.
    warnings.simplefilter("ignore", simest.SimestWarning)
    for part in args.only:
        report(f"small_samples_{part}", PARTS[part](args), args.write)
