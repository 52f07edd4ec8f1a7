"""Count the solutions that large models take. The part `search` needs DFO-LS."""

import warnings

import numpy as np
from _large_problems import PROBLEMS
from _report import options, report

import simest

N_PARAMS = 100
MOST_CALLS = 3000
# A problem is solved when this share of the start's excess over the least known criterion is left.
TOLERANCE = 1e-5


def ours(function, start):
    size = len(function(start))
    estimator = simest.SMM.from_moments(
        np.zeros(size), lambda p: function(p["x"]), {"x": start}, cov=np.eye(size) / 1e4
    )
    estimator.fit(max_evaluations=MOST_CALLS)


def dfols(function, start):
    import dfols

    dfols.solve(function, start, maxfun=MOST_CALLS, do_logging=False)


def criteria(solver, function, start):
    values = []

    def recorded(x):
        residuals = function(x)
        values.append(residuals @ residuals)
        return residuals

    solver(recorded, start)
    return np.array(values)


def search():
    for problem in PROBLEMS:
        paths = {
            name: criteria(solver, *problem(N_PARAMS)) for name, solver in {"simest": ours, "DFO-LS": dfols}.items()
        }
        least = min(np.nanmin(path) for path in paths.values())
        goal = least + TOLERANCE * (paths["simest"][0] - least)
        calls = {name: np.argmax(path <= goal) + 1 if any(path <= goal) else "missed" for name, path in paths.items()}
        yield {"Problem": problem.__name__.replace("_", " "), **calls}


def rejected():
    """The data's logs have a standard deviation of 0.4, and the model's of 0.3."""
    for k in (20, 50, 100):
        y = np.exp(0.4 * np.random.default_rng(0).normal(size=(2000, k)))
        model = simest.Model(
            lambda b, e: np.exp(0.3 * (b + e)), {"b": np.full(k, 0.1)}, solve=lambda p: p["b"], shocks=simest.Normal(k)
        )
        results = simest.SMM(y, model, lambda y: np.hstack([y, y * y]), n_sim=2, seed=1).fit()
        yield {"Parameters": k, "Solutions": results.n_evaluations}


PARTS = {"rejected": rejected, "search": search}

if __name__ == "__main__":
    args = options(__doc__, parts=PARTS)
    warnings.simplefilter("ignore")
    for part in args.only:
        report(f"large_{part}", list(PARTS[part]()), args.write)
