"""A referee's questions: the cost of robustness, the size and power of the tests, the best policy and posteriors."""

import sys
from functools import partial

import _referee_designs as designs
import intervals as textbook
import numpy as np
from _report import options, percents, replicate, report

import simest

SEED = 26
# Power is measured on this share of the replications, and posteriors and robustness on this one.
POWER_SHARE = 0.2
SMALL_SHARE = 0.02
HOLDOUT_SHIFT = 0.3
RIVAL_SHIFT = 0.1


def rejections(design, shift, rng):
    return {"rejects": design(rng, shift).pvalue <= 0.05}


def size_and_power(tests, shift, args):
    for label, design in tests.items():
        size = replicate(partial(rejections, design, 0.0), SEED, args)["rejects"].mean()
        power = replicate(partial(rejections, design, shift), SEED, args, POWER_SHARE)["rejects"].mean()
        row = {"Design": label, "True nulls rejected, %": percents([size]), "Power, %": percents([power])}
        print(row, file=sys.stderr, flush=True)
        yield row


def best_tax(elasticity, nobs, discrete, rng):
    best = designs.laffer(rng, elasticity, nobs, discrete).best("revenue")
    return {"covers": best["lower"] <= 1 / (1 + elasticity) <= best["upper"], "length": best["upper"] - best["lower"]}


def policy(args):
    settings = {"Hours respond": (0.5, 1000, False), "Work or not": (1.5, 1000, True)}
    for label, setting in settings.items():
        draws = replicate(partial(best_tax, *setting), SEED, args, 0.5)
        yield {
            "Design": label,
            "Coverage of the best tax, %": percents([draws["covers"].mean()]),
            "Median length": f"{np.median(draws['length']):.3f}",
        }


def integrated(moments, se, observed, bounds, priors):
    """Return the means and standard deviations of the posterior, by the midpoint rule."""
    count = 600 if len(bounds) == 2 else 130
    axes = [lower + (upper - lower) * (np.arange(count) + 0.5) / count for lower, upper in bounds.values()]
    grid = dict(zip(bounds, (axis.ravel() for axis in np.meshgrid(*axes)), strict=True))
    heights = -np.sum(((moments(**grid) - observed) / se) ** 2, axis=-1) / 2
    heights += sum(law.logpdf(grid[name]) for name, law in priors.items())
    weights = np.exp(heights - heights.max())
    points = np.array(list(grid.values()))
    return np.average(points, axis=1, weights=weights), np.sqrt(np.cov(points, aweights=weights, ddof=0).diagonal())


def one_posterior(moments, se, truth, bounds, priors, rng):
    def simulate(params):
        return moments(**{name: np.asarray(value) for name, value in params.items()})

    observed = rng.normal(simulate(truth), se)
    cov = se**2 * np.eye(len(observed))
    estimator = simest.SMM.from_moments(observed, simulate, truth, bounds=bounds, cov=cov, seed=rng)
    posterior = estimator.fit(misspecified=False).posterior(priors)
    means, spreads = integrated(moments, se, observed, bounds, priors)
    misses = np.abs([posterior.draws.mean() - means, posterior.draws.std() - spreads]) / spreads
    return {"miss": misses.max(), "solutions": posterior.n_evaluations, "ess": posterior.ess.min()}


def posteriors(args):
    for label, design in designs.POSTERIORS.items():
        draws = replicate(partial(one_posterior, *design), SEED, args, SMALL_SHARE)
        yield {
            "Design": label,
            "Largest miss, median": f"{np.median(draws['miss']):.3f}",
            "Largest miss, worst": f"{draws['miss'].max():.3f}",
            "Most solutions": draws["solutions"].max(),
            "Least effective draws": f"{draws['ess'].min():.0f}",
        }


def against_cold_fits(design, rng):
    seed = rng.integers(2**31)
    results = design(np.random.default_rng(seed))[0].fit()
    name, dropped = results.params.index[-1], results.moment_fit().index[-1]
    value = results.params[name] + results.bse[name]
    cold = [{"weights": "diagonal"}, {"weights": "identity"}, {"fixed": {name: value}}]
    drop = [dropped] if results.j_test().df else []
    table = results.robustness(drop, ["diagonal", "identity"], {name: [value]})
    gaps, costs = [], []
    for warm, variant in zip(list(table.fits.values())[1:], [{"drop": drop}] * len(drop) + cold, strict=True):
        fit = design(np.random.default_rng(seed))[0].fit(**variant)
        gaps.append(((warm.params - fit.params).abs() / fit.bse[fit.bse > 0]).max())
        costs.append(warm.n_evaluations / fit.n_evaluations)
    return {"gaps": gaps, "costs": costs}


def robustness(args):
    for name in ("iid", "regressors", "time_series", "clusters", "moving_average", "users_probit", "quantiles"):
        draws = replicate(partial(against_cold_fits, getattr(textbook, name)), SEED, args, SMALL_SHARE)
        yield {
            "Design": name.replace("_", " ").replace("users", "user's"),
            "Largest gap, standard errors": f"{draws['gaps'].max():.3f}",
            "Solutions over a cold fit's, median": f"{np.median(draws['costs']):.2f}",
        }


PARTS = {
    "robustness": robustness,
    "validation": partial(size_and_power, designs.HOLDOUTS, HOLDOUT_SHIFT),
    "rivals": partial(size_and_power, designs.RIVALS, RIVAL_SHIFT),
    "policy": policy,
    "posterior": posteriors,
}

if __name__ == "__main__":
    args = options(__doc__, reps=1000, parts=PARTS)
    for part in args.only:
        report(f"referee_{part}", list(PARTS[part](args)), args.write)
