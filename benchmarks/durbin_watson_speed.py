"""The time of the exact Durbin-Watson test, as a ratio to a hand-vectorised scipy.stats.monte_carlo_test."""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _report import options, report
from scipy import stats

from simest import inference

DRAWS = 9999


def by_hand(fit, seed):
    basis = np.linalg.qr(fit.model.exog)[0]

    def statistic(y, axis):
        resid = y - (y @ basis) @ basis.T
        return np.sum(np.diff(resid, axis=axis) ** 2, axis=axis) / np.sum(resid**2, axis=axis)

    rvs = np.random.default_rng(seed).standard_normal
    return stats.monte_carlo_test(fit.model.endog, rvs, statistic, n_resamples=DRAWS, alternative="less")


def with_simest(fit, seed):
    return inference.durbin_watson(fit, reps=DRAWS, seed=seed)


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def compare(nobs, reps):
    data = pd.DataFrame(np.random.default_rng(nobs).standard_normal((nobs, 5)))
    fit = sm.OLS(data.pop(0), sm.add_constant(data)).fit()
    # The first calls warm both sides up, and show that they run the same test.
    np.testing.assert_allclose(with_simest(fit, 0).pvalue, by_hand(fit, 0).pvalue, atol=4 * np.sqrt(0.5 / DRAWS))
    ours, theirs = np.transpose([[seconds(side, fit, seed) for side in (with_simest, by_hand)] for seed in range(reps)])
    return {
        "Observations": nobs,
        "simest, ms": f"{1000 * np.median(ours):.1f}",
        "SciPy, ms": f"{1000 * np.median(theirs):.1f}",
        "Ratio": f"{np.median(ours / theirs):.2f}",
    }


if __name__ == "__main__":
    args = options(__doc__, reps=21)
    report("durbin_watson_speed", [compare(nobs, args.reps) for nobs in (20, 30, 200, 1000)], args.write)
