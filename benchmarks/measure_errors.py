"""Each measure's Monte Carlo standard error, beside its spread over many repeats of one study."""

import warnings

import numpy as np
from _report import options, report
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning

NOBS = 20
STUDY_SIZES = (500, 2000)
ESTIMATE = {"of": "mean", "where": {"mu": 1, "shape": 4}}
INTERVAL = ESTIMATE | {"se": "se", "df": NOBS - 1}
TEST = {"null": {"mu": 1}, "where": {"mu": 1.5, "shape": 4}}
MEASURES = {
    "`relative_bias`": ("relative_bias", ESTIMATE | {"true": "mu"}),
    "`relative_precision`": ("relative_precision", ESTIMATE | {"versus": "median"}),
    "`skewness`": ("skewness", ESTIMATE),
    "`kurtosis`": ("kurtosis", ESTIMATE),
    "`model_se`": ("model_se", ESTIMATE | {"se": "se"}),
    "`coverage` with `df`": ("coverage", INTERVAL | {"true": "mu"}),
    "`bias_eliminated_coverage`": ("bias_eliminated_coverage", INTERVAL),
    "`interval_length`": ("interval_length", INTERVAL),
    "`median_interval_length`": ("median_interval_length", INTERVAL),
    "`size` with `nuisance`": ("size", {"of": "pvalue", "null": {"mu": 1}, "nuisance": "shape"}),
    "`corrected_power` with `tail`": ("corrected_power", TEST | {"of": "t", "tail": "absolute"}),
    "`corrected_power` with `nuisance`": ("corrected_power", TEST | {"of": "pvalue", "nuisance": "shape"}),
    "`sd` with `normal_control`": ("sd", ESTIMATE | {"normal_control": "normal"}),
    "`quantile` with `normal_control`": ("quantile", ESTIMATE | {"q": 0.9, "normal_control": "normal"}),
    "`coverage` with `normal_control`": ("coverage", INTERVAL | {"true": "mu", "normal_control": "normal"}),
}


def experiment(rng, size, repeat, mu, shape):
    """Estimate the mean of skewed data, and test that it is 1."""
    gamma = rng.gamma(shape, size=(NOBS, size))
    y = mu + (gamma - shape) / np.sqrt(shape)
    mean = y.mean(axis=0)
    se = y.std(axis=0, ddof=1) / np.sqrt(NOBS)
    t = (mean - 1) / se
    # The first half of the sample gives a control that is exactly normal, and far from perfect.
    normal = stats.norm.ppf(stats.gamma.cdf(gamma[: NOBS // 2].sum(axis=0), shape * NOBS // 2))
    pvalue = 2 * stats.t.sf(abs(t), NOBS - 1)
    return {"mean": mean, "median": np.median(y, axis=0), "se": se, "t": t, "pvalue": pvalue, "normal": normal}


def ratios(study_size, repeats):
    """Return each measure's root mean square standard error over its standard deviation."""
    figures = {name: [] for name in MEASURES}
    for chunk in np.array_split(np.arange(repeats), max(repeats // 100, 1)):
        design = {"repeat": chunk, "mu": [1, 1.5], "shape": [1, 4]}
        results = mc.Study(experiment, design, batch=study_size).run(study_size, seed=1)
        for name, (measure, arguments) in MEASURES.items():
            figures[name].append(results.measure(measure, **arguments).to_frame()[["value", "se"]].to_numpy())
    stacked = {name: np.vstack(parts).T for name, parts in figures.items()}
    return {name: np.sqrt(np.mean(se**2)) / values.std(ddof=1) for name, (values, se) in stacked.items()}


if __name__ == "__main__":
    args = options(__doc__, reps=2000)
    warnings.simplefilter("ignore", ReplicationWarning)
    found = {size: ratios(size, args.reps) for size in STUDY_SIZES}
    rows = [
        {"Measure": name} | {f"{size:,} replications": f"{found[size][name]:.2f}" for size in STUDY_SIZES}
        for name in MEASURES
    ]
    report("measure_errors", rows, args.write)
