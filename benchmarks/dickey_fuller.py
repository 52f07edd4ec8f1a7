"""The Dickey-Fuller test: its p-values beside MacKinnon's, and its level with 20 observations."""

import warnings

import numpy as np
import statsmodels.api as sm
from _report import options, report
from statsmodels.tsa.adfvalues import mackinnonp

from simest import inference
from simest import montecarlo as mc
from simest.exceptions import DataWarning

NOBS = 20
# The first value and the drift of a random walk that each null allows.
WALKS = {"n": (0, 0), "c": (50, 0), "ct": (50, 2), "ctt": (50, 2)}


def experiment(rng, trend):
    start, drift = WALKS[trend]
    y = np.cumsum(np.append(start, drift + rng.standard_normal(NOBS - 1)))
    test = inference.dickey_fuller(y, trend, reps=99, seed=rng)
    return {"exact": test.pvalue, "asymptotic": mackinnonp(test.statistic, trend)}


if __name__ == "__main__":
    args = options(__doc__, reps=10_000)
    warnings.filterwarnings("ignore", "The residuals have an autocorrelation", DataWarning)
    results = mc.Study(experiment, {"trend": list(WALKS)}).run(args.reps, seed=1, n_jobs=args.jobs)
    sizes = 100 * results.measure("size").pivot("output").to_frame()["size"]
    rate = sm.datasets.macrodata.load_pandas().data["tbilrate"]
    rows = []
    for trend in WALKS:
        test = inference.dickey_fuller(rate, trend, reps=199_999, seed=1)
        rows.append(
            {
                "`trend`": trend,
                "P-value": f"{test.pvalue:.3f}",
                "MacKinnon's": f"{mackinnonp(test.statistic, trend):.3f}",
                "Rejected, %": f"{sizes.loc[trend, 'exact']:.1f}",
                "With MacKinnon's p-values, %": f"{sizes.loc[trend, 'asymptotic']:.1f}",
            }
        )
    report("dickey_fuller", rows, args.write)
