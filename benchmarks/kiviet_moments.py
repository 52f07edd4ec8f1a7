"""Reproduce Table 2.2 of Kiviet (2012): moments of least squares in an AR(1) with a constant."""

import numpy as np
from _report import options, report
from scipy.signal import lfilter

from simest import montecarlo as mc

SLOPE = 0.5
# The estimate and its tolerance of three standard errors, from 10,000 replications.
PUBLISHED = {
    25: {
        "mean": (0.3938, 0.0057),
        "sd": (0.1890, 0.0040),
        "variance": (0.0357, 0.0015),
        "mse": (0.0470, 0.0023),
        "rmse": (0.2168, 0.0052),
    },
    250: {
        "mean": (0.4894, 0.0016),
        "sd": (0.0545, 0.0012),
        "variance": (0.0030, 0.0001),
        "mse": (0.0031, 0.0001),
        "rmse": (0.0558, 0.0012),
    },
}


def experiment(rng, size, nobs):
    y = lfilter([1], [1, -SLOPE], rng.standard_normal((nobs, size)), axis=0)
    lagged = np.vstack([np.zeros(size), y[:-1]])
    lagged -= lagged.mean(axis=0)
    return {"slope": (lagged * y).sum(axis=0) / (lagged**2).sum(axis=0)}


def main():
    args = options(__doc__, reps=10_000)
    study = mc.Study(experiment, design={"nobs": list(PUBLISHED)}, batch=1000)
    results = study.run(reps=args.reps, seed=2012, n_jobs=args.jobs)
    rows = []
    for (nobs, _, measure), ours in results.measure(list(PUBLISHED[25]), true=SLOPE).to_frame().iterrows():
        value, tolerance = PUBLISHED[nobs][measure]
        rows.append(
            {
                "n": nobs,
                "Measure": measure,
                "Kiviet": f"{value:.4f}",
                "simest": f"{ours['value']:.4f}",
                "Kiviet's tolerance": f"{tolerance:.4f}",
                "simest's tolerance": f"{3 * ours['se']:.4f}",
                "z": f"{(ours['value'] - value) / np.hypot(ours['se'], tolerance / 3):.1f}",
            }
        )
    report("kiviet_moments", rows, args.write)


if __name__ == "__main__":
    main()
