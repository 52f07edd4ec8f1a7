"""Coverage and the size of J where textbook formulas fail: rejected models, many moments, few clusters."""

import inspect
import sys
import warnings
from functools import partial

import _hard_designs as designs
import numpy as np
from _report import options, percents, report
from joblib import Parallel, delayed

IDENTITY = {"weights": "identity"}
DIAGONAL = {"weights": "diagonal"}
# Each design is a function of a generator, and the options of its fit.
TRUE_MODELS = {
    "36 autocovariances, 300 people": (partial(designs.earnings, periods=8, nobs=300), {}),
    "The 36 with diagonal weights": (partial(designs.earnings, periods=8, nobs=300), DIAGONAL),
    "The 36 of t(6) data": (partial(designs.earnings, periods=8, nobs=300, shocks="t"), {}),
    "91 autocovariances, 500 people": (partial(designs.earnings, periods=13, nobs=500), {}),
    "The 91 with diagonal weights": (partial(designs.earnings, periods=13, nobs=500), DIAGONAL),
    "20 clusters, 10 moments": (partial(designs.few_clusters, n_groups=20, n_moments=10), {}),
    "50 clusters, 20 moments": (partial(designs.few_clusters, n_groups=50, n_moments=20), {}),
    "30 unequal clusters": (partial(designs.unequal_clusters, n_groups=30), {}),
    "Lognormal data, three powers": (designs.lognormal, {}),
    "Skewed regressor, 150 rows": (designs.skewed_regression, {}),
    "12 impulse responses": (designs.impulse_responses, {}),
    "Noise plus a slow component": (designs.slow_component, {}),
    "Stochastic volatility": (designs.stochastic_volatility, {}),
    "A model noisier than the data": (designs.noisier_model, {}),
}
REJECTED_MODELS = {
    "Parabola, missed by −3": (partial(designs.parabola, miss=-3.0), IDENTITY),
    "Parabola, missed by 0.4": (partial(designs.parabola, miss=0.4), IDENTITY),
    "Noisy derivative": (designs.noisy_derivative, {}),
    "Lognormal model of gamma data": (partial(designs.gamma_data, weights="optimal"), {}),
    "The same with diagonal weights": (partial(designs.gamma_data, weights="diagonal"), DIAGONAL),
    "Normal model of exponential shares": (partial(designs.exponential_shares, weights="optimal"), {}),
    "The same on quantiles": (designs.exponential_quantiles, IDENTITY),
    "AR(1) model of MA(1) data": (designs.wrong_dynamics, IDENTITY),
}
WARNED = {
    "AR(1) with 0.98, 300 periods": (designs.near_unit_root, {}),
    "CIR with κ = 0.2, 40 years": (designs.persistent_mean, {}),
    "300 bins, 500 rows": (partial(designs.sparse_bins, n_bins=300), {}),
    "40 bins, 500 rows": (partial(designs.sparse_bins, n_bins=40), {}),
}
TABLES = {"true": TRUE_MODELS, "rejected": REJECTED_MODELS, "warned": WARNED}
# Variants and slow designs get a share of the replications, and a quick one with low coverage gets more.
SHARES = {
    "The 36 with diagonal weights": 0.4,
    "The 36 of t(6) data": 0.4,
    "91 autocovariances, 500 people": 0.3,
    "The 91 with diagonal weights": 0.2,
    "Skewed regressor, 150 rows": 2,
    "The same with diagonal weights": 0.4,
    "The same on quantiles": 0.3,
    "300 bins, 500 rows": 0.1,
    "40 bins, 500 rows": 0.5,
}
SHARE_OF_SEEDS = 0.5
# Statistics take a bootstrap and a jackknife in every fit, so they get this share of their design's replications.
SHARE_OF_STATISTICS = 0.5
# So many of a rejected model's samples are also bootstrapped, with so many replications.
BOOTSTRAPS = (8, 99)


def replication(design, fit_options, index, bootstraps):
    estimator, truth = design(np.random.default_rng([14, index]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = estimator.fit(**fit_options)
    table = results.to_frame().loc[list(truth)]
    true = np.array(list(truth.values()))
    bootstrap_se = np.full(len(true), np.nan)
    if index < bootstraps:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            bootstrap_se = results.bootstrap(BOOTSTRAPS[1], seed=index).bse[list(truth)].to_numpy()
    return {
        "bootstrap se": bootstrap_se,
        "error": table["estimate"].to_numpy() - true,
        "se": table["std_err"].to_numpy(),
        "noise": (table["std_err"] * np.sqrt(table["simulation_share"])).to_numpy(),
        "covers": ((table["lower"] <= true) & (true <= table["upper"])).to_numpy(),
        "j": results.j_test().pvalue,
        "warned": bool(caught),
    }


def run(design, fit_options, args, share, bootstraps=0):
    indices = range(round(share * args.reps))
    found = Parallel(args.jobs)(delayed(replication)(design, fit_options, index, bootstraps) for index in indices)
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def figures(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def rows_of_design(table, label, design, fit_options, args):
    """Run a design as it is, and with its moments as statistics if they are a function's contributions."""
    share = SHARES.get(label, 1)
    bootstraps = BOOTSTRAPS[0] if table == "rejected" else 0
    has_forms = "form" in inspect.signature(design).parameters
    rows = [row(table, label, "rows" if has_forms else "", run(design, fit_options, args, share, bootstraps))]
    if has_forms and table != "warned":
        as_statistics = partial(design, form=designs.as_statistics)
        draws = run(as_statistics, fit_options, args, SHARE_OF_STATISTICS * share, bootstraps)
        rows.append(row(table, "", "statistics", draws))
    return rows


def row(table, label, form, draws):
    cells = {
        "Design": label,
        "Form": form,
        "Fits": len(draws["covers"]),
        "Coverage, %": percents(draws["covers"].mean(axis=0)),
    }
    if table == "true":
        tested = draws["j"][np.isfinite(draws["j"])]
        cells["J rejects, %"] = percents([np.mean(tested <= 0.05)]) if len(tested) else ""
        cells["RMSE"] = figures(np.sqrt(np.mean(draws["error"] ** 2, axis=0)), 4)
    if table == "rejected":
        cells["Median s.e. / s.d."] = figures(np.median(draws["se"], axis=0) / draws["error"].std(axis=0), 2)
        cells["Bootstrap's / s.d."] = figures(
            np.nanmedian(draws["bootstrap se"], axis=0) / draws["error"].std(axis=0), 2
        )
    cells["Warned, %"] = percents([draws["warned"].mean()])
    if table == "warned":
        cells["Missed in silence, %"] = percents((~draws["covers"] & ~draws["warned"][:, None]).mean(axis=0))
    print(cells, file=sys.stderr, flush=True)
    return cells


def over_seeds(args):
    """Fit one data set with many seeds."""
    rng = np.random.default_rng(0)
    smooth = partial(designs.noisy_derivative, y=rng.normal([0, 1], 1, (2000, 2)))
    steps = partial(designs.exponential_shares, weights="optimal", y=rng.exponential(size=2000))
    rows = []
    for label, design in (("Noisy derivative", smooth), ("Normal model of exponential shares", steps)):
        for refine in (0, 100):
            draws = run(design, {"refine": refine}, args, SHARE_OF_SEEDS)
            spreads = {"Spread": draws["error"].std(axis=0), "Claimed": np.median(draws["noise"], axis=0)}
            rows.append({"Design": label, "refine": refine} | {name: figures(v, 4) for name, v in spreads.items()})
    return rows


if __name__ == "__main__":
    args = options(__doc__, reps=200, parts=[*TABLES, "seeds"])
    for part in args.only:
        if part == "seeds":
            rows = over_seeds(args)
        else:
            rows = [row for label, design in TABLES[part].items() for row in rows_of_design(part, label, *design, args)]
        report(f"inference_{part}", rows, args.write)
