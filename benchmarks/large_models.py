"""Count the solutions that large models take. The parts `search` and `collection` need the extra `benchmark`."""

import contextlib
import functools
import time
import warnings

import numpy as np
from _large_problems import PROBLEMS
from _report import options, report
from scipy import optimize
from search_problems import collection as problems_of

import simest

N_PARAMS = 100
MOST_CALLS = 3000
# A problem is solved when this share of the start's excess over the least known criterion is left.
TOLERANCE = 1e-5
# A tenth of a standard error, squared.
SOLVED = 0.01
MOST_SECONDS = 8


def ours(function, start, variance=1e-4):
    size = len(function(start))
    estimator = simest.SMM.from_moments(
        np.zeros(size), lambda p: function(p["x"]), {"x": start}, cov=variance * np.eye(size), seed=1
    )
    return estimator.fit(max_evaluations=MOST_CALLS)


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


class OutOfTime(BaseException):
    """Ends a search, which would catch an ordinary exception."""


def limited_run(solver, problem):
    """Return the calls until the problem was solved, and what the solver returned if it had the time."""
    excesses, deadline, end = [], time.process_time() + MOST_SECONDS, None

    def residuals(x):
        if time.process_time() > deadline:
            raise OutOfTime
        values = problem.residuals(x)
        excesses.append(values @ values - problem.least)
        return values

    with contextlib.suppress(OutOfTime):
        end = solver(residuals, problem.start.copy())
    solved = np.flatnonzero(np.array(excesses[:MOST_CALLS]) < SOLVED)
    return solved[0] + 1 if len(solved) else np.nan, end


def collection():
    """The problems of Cartis and Roberts (2019) with 98 to 120 parameters, in standard errors."""
    calls, n_converged, n_false = [], 0, 0
    for name, problem in problems_of("cartis_roberts").items():
        if len(problem.start) >= 98:
            mine, fit = limited_run(functools.partial(ours, variance=1.0), problem)
            calls.append([mine, limited_run(dfols, problem)[0]])
            if fit is not None and fit.converged:
                x = fit.params.to_numpy()
                gain = problem.excess(x) - problem.excess(optimize.least_squares(problem.residuals, x, max_nfev=30).x)
                n_converged += 1
                n_false += gain > SOLVED
            print(name, *calls[-1], f"gain {gain:.2g}" if fit is not None and fit.converged else "", flush=True)
    calls = np.array(calls)
    both = calls[np.isfinite(calls).all(axis=1)]
    verdicts = f"{n_false} of {n_converged}", ""
    for name, own, shared, verdict in zip(("simest", "DFO-LS"), calls.T, both.T, verdicts, strict=True):
        yield {
            "Solver": name,
            f"Solved, of {len(calls)}": np.isfinite(own).sum(),
            f"Calls for the {len(both)} that both solve: median": f"{np.median(shared):.0f}",
            "Geometric mean": f"{np.exp(np.log(shared).mean()):.0f}",
            "Converged too early": verdict,
        }


def rejected_fits(k):
    """The data's logs have a standard deviation of 0.4, and the model's of 0.3. Yield a label and the solutions."""
    y = np.exp(0.4 * np.random.default_rng(0).normal(size=(2000, k)))
    start = {"b": np.full(k, 0.1)}
    for label, seen in {"Smooth": np.asarray, "With steps": lambda y: np.round(4 * y) / 4}.items():
        model = simest.Model(
            lambda b, e, seen=seen: seen(np.exp(0.3 * (b + e))), start, solve=lambda p: p["b"], shocks=simest.Normal(k)
        )
        yield label, simest.SMM(seen(y), model, lambda y: np.hstack([y, y * y]), n_sim=2, seed=1).fit().n_evaluations

    n_jacobians = 0

    def moments(params):
        mean = np.exp(0.3 * params["b"] + 0.045)
        return np.r_[mean, np.exp(0.09) * mean**2]

    def jacobian(params):
        nonlocal n_jacobians
        n_jacobians += 1
        return np.vstack([0.3 * np.eye(k), 0.6 * np.eye(k)]) * moments(params)[:, None]

    rows = np.hstack([y, y * y])
    given = rows.mean(axis=0), moments, start
    for label, derivative in {"`from_moments`": None, "With `jacobian=`": jacobian}.items():
        fit = simest.SMM.from_moments(*given, cov=np.cov(rows.T) / len(rows), jacobian=derivative, seed=1).fit()
        yield label, fit.n_evaluations
    yield "Calls of `jacobian`", n_jacobians


def rejected():
    for k in (20, 50, 100):
        yield {"Parameters": k, **dict(rejected_fits(k))}


PARTS = {part.__name__: part for part in (rejected, search, collection)}

if __name__ == "__main__":
    args = options(__doc__, parts=PARTS)
    warnings.simplefilter("ignore")
    for part in args.only:
        report(f"large_{part}", list(PARTS[part]()), args.write)
