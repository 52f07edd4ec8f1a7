"""Intervals from the profiled criterion under weak identification and near bounds, beside Wald's."""

import sys
from functools import partial

import _weak_designs as designs
import intervals as textbook
import numpy as np
from _report import options, percents, replicate, report
from scipy import stats

import simest

DESIGNS = {
    "A fixed effect or lasting shocks": designs.fixed_or_lasting,
    "A variance near zero": designs.variance_near_zero,
    "A weak factor": designs.weak_factor,
    "ARMA roots that nearly cancel": designs.cancelling_roots,
    "b ρʲ with b = 0": partial(designs.geometric, b=0.0),
    "b ρʲ with b = 0.5": partial(designs.geometric, b=0.5),
    "b ρʲ with b = 2": partial(designs.geometric, b=2.0),
    "Saturation, identity weights": designs.saturation,
    "Discrete choices, tastes near zero": designs.repeated_choices,
    "b ρʲ, rejected by J": designs.rejected_decay,
}
TEXTBOOK = ("iid", "regressors", "time_series", "clusters", "moving_average", "probit", "users_probit", "quantiles")
# Counterfactuals and textbook fits get this share of the replications.
SHARE = 0.2
SEED = 25
Z = stats.norm.ppf(0.975)


def covers(ends, truth):
    return (ends[..., 0] <= truth) & (truth <= ends[..., 1])


def lengths(ends):
    return ", ".join(f"{length:.3g}" for length in np.nanmedian(ends[..., 1] - ends[..., 0], axis=0))


def of_parameters(design, rng):
    estimator, fit_options, truth = design(rng)
    results = estimator.fit(**fit_options)
    record = results._record
    return {
        "truth": list(truth.values()),
        "profile": results.conf_int().to_numpy(),
        "wald": results.conf_int(method="wald").to_numpy(),
        "bounds": record.bounds,
        "solutions": record.region_evaluations / len(truth),
    }


def parameters(args):
    for label, design in DESIGNS.items():
        draws = replicate(partial(of_parameters, design), SEED, args)
        row = {
            "Design": label,
            "Coverage, %": percents(covers(draws["profile"], draws["truth"]).mean(axis=0)),
            "Wald's, %": percents(covers(draws["wald"], draws["truth"]).mean(axis=0)),
            "Median length": lengths(draws["profile"]),
            "Wald's length": lengths(draws["wald"]),
            "Ends out of bounds": int(np.sum(~covers(draws["bounds"][..., None, :], draws["profile"]))),
            "More solutions per parameter": f"{np.median(draws['solutions']):.0f}",
        }
        print(row, file=sys.stderr, flush=True)
        yield row


def of_counterfactuals(rng):
    """Remove the noise, which leaves a well identified variance, and the fixed effect, which does not."""
    estimator, _, truth = designs.fixed_or_lasting(rng)
    results = estimator.fit()
    found = {}
    for name in ("noise", "fixed"):
        table = results.counterfactual(lambda panel: {"top": np.mean(panel > 0.5, axis=1)}, {name: 0.0})
        ends = table.loc["top", ["lower", "upper"]]
        found[name] = ends.loc["counterfactual"].to_numpy()
        found[f"true {name}"] = designs.top_share(**truth | {name: 0.0})
    variance = results.moment_fit().iloc[0]
    z = 0.5 / np.sqrt(variance["observed"])
    closed_form = 2 * Z * stats.norm.pdf(z) * z / (2 * variance["observed"]) * variance["std_err"]
    baseline = ends.loc["baseline"].to_numpy()
    return found | {"none": baseline, "true none": designs.top_share(**truth), "closed form": closed_form}


def counterfactuals(args):
    draws = replicate(of_counterfactuals, SEED, args, SHARE)
    ratio = np.median(np.diff(draws["none"])[:, 0] / draws["closed form"])
    labels = {"none": "As estimated", "noise": "Without the noise", "fixed": "Without the fixed effect"}
    for name, label in labels.items():
        yield {
            "Share of high earnings": label,
            "Coverage, %": percents([covers(draws[name], draws[f"true {name}"]).mean()]),
            "Median length": lengths(draws[name][:, None]),
            "Over the closed form's": f"{ratio:.2f}" if name == "none" else "",
        }


def of_ratio(t_ratio, rng):
    """Return by what share of their distance from the estimate the ends miss Fieller's, where those are finite."""
    cov = np.array([[1.0, 0.3], [0.3, 1.0]])
    a, b = rng.multivariate_normal([5.0, t_ratio], cov)
    results = simest.SMM.from_moments([a, b], lambda p: [p["a"], p["b"]], {"a": 1.0, "b": 1.0}, cov=cov, seed=rng).fit()
    ends = results.delta_method(lambda p: p["a"] / p["b"])[["lower", "upper"]].to_numpy()[0]
    if b**2 <= Z**2:
        return {"miss": np.nan, "agrees": np.isinf(ends).any()}
    fieller = np.sort(np.roots([b**2 - Z**2, -2 * (a * b - Z**2 * cov[0, 1]), a**2 - Z**2]))
    return {"miss": np.max(np.abs((ends - fieller) / (fieller - a / b))), "agrees": np.isfinite(ends).all()}


def fieller(args):
    for t_ratio in (2.0, 4.0, 10.0):
        draws = replicate(partial(of_ratio, t_ratio), SEED, args, SHARE)
        yield {
            "Denominator's t": f"{t_ratio:g}",
            "Median miss, %": percents([np.nanmedian(draws["miss"])]),
            "Within 10%, %": percents([np.mean(draws["miss"][np.isfinite(draws["miss"])] < 0.1)]),
            "Bounded when Fieller's is, %": percents([draws["agrees"].mean()]),
        }


def of_textbook(design, rng):
    results = design(rng)[0].fit()
    wald = results.conf_int(method="wald").to_numpy()
    moves = np.abs(results.conf_int().to_numpy() - wald) / np.diff(wald)
    return {"move": moves.max(axis=1), "solutions": results._record.region_evaluations}


def textbook_designs(args):
    for name in TEXTBOOK:
        draws = replicate(partial(of_textbook, getattr(textbook, name)), SEED, args, SHARE / 2)
        yield {
            "Design": name.replace("_", " ").replace("users", "user's"),
            "Median move of an end, % of the length": percents(np.median(draws["move"], axis=0)),
            "More solutions": f"{np.median(draws['solutions']):.0f}",
        }


PARTS = {"parameters": parameters, "counterfactuals": counterfactuals, "fieller": fieller, "textbook": textbook_designs}

if __name__ == "__main__":
    args = options(__doc__, reps=1000, parts=PARTS)
    for part in args.only:
        report(f"weak_{part}", list(PARTS[part](args)), args.write)
