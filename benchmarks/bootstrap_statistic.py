"""The coverage of bootstrap_statistic's intervals, and how often the percentile interval warns of bias."""

import warnings

import numpy as np
from _report import options, report
from scipy.signal import lfilter

from simest import inference
from simest import montecarlo as mc

METHODS = ("percentile", "basic", "bca")


def r_squared(data):
    centred = data - data.mean(axis=0)
    precision = np.linalg.inv(centred.T @ centred)
    return 1 - 1 / (precision[0, 0] * (centred[:, 0] @ centred[:, 0]))


def regression(rng):
    data = rng.standard_normal((100, 11))
    data[:, 0] += data[:, 1]
    return data


def persistent(rng):
    return lfilter([1], [1, -0.5], rng.standard_normal(550))[50:]


# The data, the statistic, its true value, and the scheme.
DESIGNS = {
    "Mean of 100 exponentials": (lambda rng: rng.exponential(size=100), np.mean, 1.0, "iid"),
    "Median of 101 normals": (lambda rng: rng.standard_normal(101), np.median, 0.0, "iid"),
    "Variance of 200 normals": (lambda rng: rng.standard_normal(200), np.var, 1.0, "iid"),
    "Mean of an AR(1) with root 0.5, 500 rows": (persistent, np.mean, 0.0, "circular"),
    "R² of 0.5 with 10 regressors, 100 rows": (regression, r_squared, 0.5, "iid"),
}


def experiment(rng, design):
    draw, statistic, true, scheme = DESIGNS[design]
    outputs = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = inference.bootstrap_statistic(draw(rng), statistic, scheme, reps=399, seed=rng)
        for method in METHODS:
            lower, upper = results.conf_int(method=method).iloc[0]
            outputs[method] = lower <= true <= upper
    return outputs | {"warns of bias": any("doubles that bias" in str(warning.message) for warning in caught)}


if __name__ == "__main__":
    args = options(__doc__, reps=500)
    results = mc.Study(experiment, {"design": list(DESIGNS)}).run(args.reps, seed=1, n_jobs=args.jobs)
    shares = results.measure("probability", above=0.5).pivot("output").to_frame()["probability"]
    rows = [{"Statistic": design} | (100 * row).map("{:.1f}".format).to_dict() for design, row in shares.iterrows()]
    report("bootstrap_statistic", rows, args.write)
