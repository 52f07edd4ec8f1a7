"""Fits of four structural models: whether they converge, at what cost, and with what standard errors."""

import re
import sys
import warnings
from collections import Counter

import _structural_models as models
import numpy as np
from _report import options, percents, report
from joblib import Parallel, delayed

# Each design, and the parameters whose standard errors are shown.
DESIGNS = {
    "Life cycle": (models.life_cycle, ["discount", "risk_aversion"]),
    "Market": (models.market, ["herding", "sd_trend"]),
    "Investment": (models.investment, ["adjustment", "sd_profit"]),
    "Monetary policy": (models.monetary_policy, ["reaction", "smoothing"]),
    "The same with diagonal weights": (models.monetary_policy, ["reaction", "smoothing"]),
}
WEIGHTS = {"The same with diagonal weights": "diagonal"}
N_SEEDS = 8


def fit(design, weights, names, seed, sample):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = design(seed, sample).fit(weights=weights)
    rung = re.search(r"Emulator: +([^,\n]+)", str(results.summary()))
    return {
        "estimate": results.params[names].to_numpy(),
        "se": results.bse[names].to_numpy(),
        "settled": results.converged or any("at that edge" in str(warning.message) for warning in caught),
        "solutions": results.n_evaluations,
        "rung": rung[1] if rung else "none",
    }


def run(design, weights, names, cases, jobs):
    found = Parallel(jobs)(delayed(fit)(design, weights, names, seed, sample) for seed, sample in cases)
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def figures(values):
    return ", ".join(f"{value:#.2g}" for value in values)


def span(errors):
    known = errors[np.isfinite(errors)]
    text = f"{known.min():#.2g} to {known.max():#.2g}" if len(known) else "none"
    return text if len(known) == len(errors) else f"{text} ({len(errors) - len(known)} NaN)"


def row(label, design, names, args):
    weights = WEIGHTS.get(label, "auto")
    seeds = run(design, weights, names, [(seed, 0) for seed in range(1, N_SEEDS + 1)], args.jobs)
    refits = run(design, weights, names, [(N_SEEDS + sample, sample) for sample in range(1, args.reps + 1)], args.jobs)
    cells = {
        "Model": label,
        "Converged or named its edge, %": percents([seeds["settled"].mean()]),
        "Median solutions": f"{np.median(seeds['solutions']):.0f}",
        "Emulator": ", ".join(f"{rung} ({count})" for rung, count in Counter(seeds["rung"]).most_common()),
        "Parameters": ", ".join(f"`{name}`" for name in names),
        "S.e. over seeds": ", ".join(span(errors) for errors in seeds["se"].T),
        # The seeds share one sample, whose standard errors need not be typical.
        "Median s.e. of refits": figures(np.nanmedian(refits["se"], axis=0)),
        "S.d. of refits": figures(refits["estimate"].std(axis=0, ddof=1)),
    }
    print(cells, file=sys.stderr, flush=True)
    return cells


if __name__ == "__main__":
    args = options(__doc__, reps=40)
    report("structural_models", [row(label, *design, args) for label, design in DESIGNS.items()], args.write)
