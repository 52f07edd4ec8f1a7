"""The speed-up of a fit on several workers, when each simulation sleeps for 50 ms and so needs no processor."""

import functools
import time

import numpy as np
from _report import options, report
from speed import users_problem

import simest

SLEEP = 0.05
WORKERS = 8


def seconds(new_estimator, **arguments):
    """An estimator remembers its simulations, so each fit gets a new one."""
    estimator = new_estimator()
    begin = time.perf_counter()
    results = estimator.fit(**arguments)
    return time.perf_counter() - begin, results


def speed_up(k, n_sim):
    y, x, plain, simulate, moments, _ = users_problem(k, 500, np.random.default_rng(1))

    def slow(params, shocks, x):
        time.sleep(SLEEP)
        return simulate(params, shocks, x)

    model = simest.Model(slow, plain.start, bounds=plain.bounds)
    estimator = functools.partial(simest.SMM, y, model, moments, exog=x, n_sim=n_sim, seed=1)
    # The first fit starts the worker processes, which later ones reuse.
    seconds(estimator, n_jobs=WORKERS)
    parallel, together = seconds(estimator, n_jobs=WORKERS)
    serial, alone = seconds(estimator)
    return {
        "Parameters": k,
        "`n_sim`": n_sim,
        "Simulations": alone.n_simulations,
        f"Speed-up on {WORKERS} workers": f"{serial / parallel:.1f}",
        "Same bits": "yes" if alone.to_frame().equals(together.to_frame()) else "NO",
    }


if __name__ == "__main__":
    args = options(__doc__)
    settings = [(2, 10), (3, 10), (5, 10), (20, 10), (5, 16), (5, 1)]
    report("workers", [speed_up(*setting) for setting in settings], args.write)
