"""The evaluations that the search needs, beside DFO-LS and estimagic.

Needs the extra `benchmark`. Every side gets the same function, start and bounds, and its own defaults.
"""

import contextlib
import functools
import re
import warnings

import numpy as np
from _report import options, report
from search_problems import CareerChoice, collection, multimodal, with_steps
from speed import ALGORITHMS, timed, users_problem

import simest

# Squared distances from the minimum, in standard errors, that count as solved.
SOLVED = 0.01
SOLVED_WITH_STEPS = 1.0
NOISE_CALLS = 100
BUDGET = 1000
N_STARTS = 30
# POUNDERS takes few calls, but too much time of its own for the timings of quick models.
PEERS = (*ALGORITHMS, "pounders")


class Counted:
    """A function that keeps its arguments."""

    def __init__(self, function):
        self.function = function
        self.points = []

    def __call__(self, x, *rest):
        self.points.append(np.array(x))
        return self.function(x, *rest)


def fit_residuals(problem, function, seed, **arguments):
    """Fit a function of a vector and a generator, as published moments of zero with standard errors of one."""
    names = [f"x{j}" for j in range(len(problem.start))]
    size = len(problem.residuals(problem.start))
    estimator = simest.SMM.from_moments(
        np.zeros(size),
        lambda params, rng: function(np.array([params[name] for name in names]), rng),
        dict(zip(names, problem.start, strict=True)),
        cov=np.eye(size),
        bounds=problem.bounds and dict(zip(names, zip(*problem.bounds, strict=True), strict=True)),
        seed=seed,
    )
    return estimator.fit(**arguments)


def outcome_row(label, outcomes):
    solved, calls = np.array(outcomes, dtype=float).T
    return {
        "Solver": label,
        "Right at the end": f"{solved.mean():.0%}",
        "Calls in all: median": f"{np.median(calls):.0f}",
        "Geometric mean": f"{np.exp(np.log(calls).mean()):.0f}",
    }


def more_wild():
    """The 53 problems of Moré and Wild (2009). optimagic adds one with 100 parameters, which is left out."""
    return [problem for problem in collection("more_wild").values() if len(problem.start) < 100]


def smooth(args):
    import dfols

    ours, before_profiles, theirs = [], [], []
    for problem in more_wild():
        function = Counted(lambda x, rng=None, problem=problem: problem.residuals(x))
        fit = fit_residuals(problem, function, seed=1)
        is_right = problem.excess(fit.params.to_numpy()) < SOLVED
        profiles = re.search(r"Intervals: +profiled[^,]*, (\d+) more", str(fit.summary()))
        ours.append((is_right, len(function.points)))
        before_profiles.append((is_right, len(function.points) - int(profiles[1] if profiles else 0)))
        function.points = []
        theirs.append((problem.excess(dfols.solve(function, problem.start.copy()).x) < SOLVED, len(function.points)))
    outcomes = {"simest, up to the standard errors": before_profiles, "simest, with intervals": ours, "DFO-LS": theirs}
    return [outcome_row(*pair) for pair in outcomes.items()]


def steps(args):
    import dfols

    ours, theirs = [], []
    for problem in more_wild():
        function = Counted(lambda x, rng, problem=problem: with_steps(problem.residuals(x), rng))
        for seed in range(args.reps):
            function.points = []
            end = fit_residuals(problem, function, seed, cov_reps=NOISE_CALLS).params.to_numpy()
            ours.append((problem.excess(end) < SOLVED_WITH_STEPS, len(function.points) - NOISE_CALLS))
        function.points = []
        fixed = functools.partial(lambda function, x: function(x, np.random.default_rng(0)), function)
        end = dfols.solve(fixed, problem.start.copy(), objfun_has_noise=True).x
        theirs.append((problem.excess(end) < SOLVED_WITH_STEPS, len(function.points)))
    return [outcome_row("simest", ours), outcome_row("DFO-LS, in its noise mode", theirs)]


def discrete_choice(args):
    import dfols

    career = CareerChoice
    model = simest.Model(career.simulate, career.truth, solve=career.solve, shocks=simest.Uniform(career.n_shocks))
    data = model.generate(career.truth, career.people, seed=1)
    estimator = simest.SMM(data, model, career.moments, n_sim=2, seed=1)
    best = estimator.fit()
    observed = career.moments(data).mean(axis=0)
    root = np.linalg.cholesky(np.linalg.inv(best.moment_cov)).T
    shocks = np.random.default_rng(1).random((2 * career.people, career.n_shocks))

    def residuals(x):
        solution = career.solve(dict(zip(career.truth, x, strict=True)))
        return root @ (career.moments(career.simulate(solution, shocks)).mean(axis=0) - observed)

    def is_right(x):
        # Two estimates from other draws differ by about 0.8 standard errors in each parameter.
        return np.sum(residuals(x) ** 2) < np.sum(residuals(best.params.to_numpy()) ** 2) + 10

    ours, theirs = [], []
    for start in career.far_starts(2 * args.reps):
        fit = estimator.fit(start)
        ours.append((fit.converged and is_right(fit.params.to_numpy()), fit.n_evaluations))
        found = dfols.solve(residuals, np.array(list(start.values())))
        theirs.append((is_right(found.x), found.nf))
    return [outcome_row("simest", ours), outcome_row("DFO-LS", theirs)]


class OutOfCalls(BaseException):
    """Ends the peer's search, which would catch an ordinary exception."""


def peers_multistart(problem, algorithm):
    import estimagic
    import optimagic

    def limited(x):
        if len(function.points) > BUDGET:
            raise OutOfCalls
        return problem.residuals(x)

    function = Counted(limited)
    size = len(problem.residuals(problem.start))
    settings = {"algorithm": algorithm, "multistart": optimagic.MultistartOptions(seed=1)}
    bounds = optimagic.Bounds(*problem.bounds)
    with contextlib.suppress(OutOfCalls):
        estimagic.estimate_msm(function, np.zeros(size), np.eye(size), problem.start, settings, bounds=bounds).se()
    return min(map(problem.excess, function.points[:BUDGET])) < SOLVED, min(len(function.points), BUDGET)


def our_multistart(problem):
    function = Counted(lambda x, rng: problem.residuals(x))
    # A few calls repeat a point, to show that the function is deterministic.
    end = fit_residuals(problem, function, seed=1, n_starts=N_STARTS, max_evaluations=BUDGET - 50).params.to_numpy()
    return problem.excess(end) < SOLVED and len(function.points) <= BUDGET, len(function.points)


def several_minima(args):
    solvers = {
        f"simest, `n_starts={N_STARTS}`": our_multistart,
        "estimagic, `scipy_ls_trf`": functools.partial(peers_multistart, algorithm="scipy_ls_trf"),
        "estimagic, `scipy_lbfgsb`": functools.partial(peers_multistart, algorithm="scipy_lbfgsb"),
    }
    rows = []
    for name, versions in multimodal(2 * args.reps).items():
        rows.append({"Problem": name})
        for label, solver in solvers.items():
            solved, calls = np.array([solver(problem) for problem in versions]).T
            rows[-1][label] = f"{solved.mean():.0%} ({np.median(calls):.0f})"
    return rows


def solutions_of_one_fit(k, seed):
    """Return the solutions and seconds of our fit, and of each of the peer's, when a solution counts as 20 ms."""
    import estimagic

    rng = np.random.default_rng(seed)
    y, x, plain, simulate, moments, _ = users_problem(k, 2000, rng)
    solve = Counted(lambda params: params)
    shocks = rng.standard_normal((10, len(y)))

    def ours():
        model = simest.Model(simulate, plain.start, bounds=plain.bounds, solve=solve)
        return simest.SMM(y, model, moments, exog=x, seed=seed).fit().bse

    def mean_moments(values):
        solution = solve(dict(zip(plain.start, values, strict=True)))
        return np.mean([moments(simulate(solution, e, x), x).mean(axis=0) for e in shocks], axis=0)

    def theirs(algorithm):
        rows = moments(y, x)
        given = rows.mean(axis=0), np.cov(rows, rowvar=False) / len(y), np.array(list(plain.start.values()))
        return estimagic.estimate_msm(mean_moments, *given, optimize_options=algorithm, weights="optimal").se()

    figures = []
    for run in [ours, *(functools.partial(theirs, algorithm) for algorithm in PEERS)]:
        solve.points = []
        seconds = timed(run)[0]
        figures.append([len(solve.points), seconds + 0.02 * len(solve.points)])
    return figures


def solutions(args):
    rows = []
    for k in (3, 5, 20):
        ours, *theirs = np.median([solutions_of_one_fit(k, seed) for seed in range(args.reps)], axis=0)
        fewest, quickest = np.min(theirs, axis=0)
        rows.append(
            {
                "Parameters": k,
                "Solutions: simest": f"{ours[0]:.0f}",
                "Solutions: estimagic": f"{fewest:.0f}",
                "Its optimiser": f"`{PEERS[np.argmin(theirs, axis=0)[0]]}`",
                "Share of solutions": f"{ours[0] / fewest:.2f}",
                "Share of time": f"{ours[1] / quickest:.2f}",
            }
        )
    return rows


PARTS = {part.__name__: part for part in (solutions, smooth, steps, discrete_choice, several_minima)}

if __name__ == "__main__":
    args = options(__doc__, reps=3, parts=PARTS)
    warnings.simplefilter("ignore")
    for part in args.only:
        with np.errstate(all="ignore"):
            report(f"search_{part}", PARTS[part](args), args.write)
