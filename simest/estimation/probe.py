"""Checks that users' functions do what the standard errors assume."""

from __future__ import annotations

from typing import Any

import numpy as np

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import listing, warn
from simest.auxiliary.moments import Moments
from simest.draws.seeding import Stream
from simest.estimation.contributions import Contributions, shuffled
from simest.estimation.evaluator import Evaluator
from simest.estimation.hac import centred
from simest.estimation.problem import Batch, DataProblem, ShortPathProblem
from simest.exceptions import DataWarning
from simest.models.base import simulate_data

_UNSEEDED = (
    "Two simulations with the same parameters and the same shocks gave different results. The search needs fixed "
    "shocks, so all randomness must come from the simulator's second argument, never from np.random or an unseeded "
    'generator. To draw for itself, a simulator takes the generator that Model(..., shocks="rng") passes.'
)


def check_start(evaluator: Evaluator, theta: Array) -> Array:
    """Return the moments at the start values, after checking that they exist and can be repeated."""
    problem = evaluator.problem
    logged = evaluator.log is not None and evaluator.log.get(evaluator.fixed, theta) is not None
    values = evaluator.each(theta[None], strict=True)[0]
    if not np.isfinite(values).all():
        bad = [
            name for name, column in zip(problem.moment_names, values.T, strict=True) if not np.isfinite(column).all()
        ]
        start = {name: float(f"{value:.6g}") for name, value in zip(problem.model.bounds, theta, strict=True)}
        raise ValueError(
            f"At the start values {start}, the simulated data or the moments {listing(bad)} are NaN or infinite. "
            "Choose other start values."
        )
    if problem.model.self_contained and not logged:
        return values.mean(axis=0)

    def repeat() -> Array:
        evaluator.count(1)
        return problem.statistics(theta[None], evaluator.shocks(evaluator.part(1)), strict=True)[0][0, 0]

    again = repeat()
    if not problem.close(again, values[0]):
        if evaluator.log is not None and logged and problem.close(again, repeat()):
            raise ValueError(f"The log {evaluator.log.path} is of another simulator or moments. Choose another path.")
        raise ValueError(_UNSEEDED)
    return values.mean(axis=0)


def _correlations(a: Array, b: Array) -> Array:
    columns = zip(*(centred(v.reshape(len(v), -1)) for v in (a, b)), strict=True)
    return np.nan_to_num([x @ y / np.sqrt((x @ x) * (y @ y)) for x, y in columns])


def probe(evaluator: Evaluator, theta: Array) -> bool:
    """Redraw half of the rows' shocks at the estimate, and see what changes.

    If other rows change, the rows are dependent. If the redrawn rows keep a part of their values, the simulator
    holds regressors or a trend of its own, and True is returned: the covariance must then be conditional on them.
    """
    problem = evaluator.problem
    if not isinstance(problem, DataProblem) or isinstance(problem, ShortPathProblem):
        return False
    sample, model = problem.sample, problem.model
    if model.self_contained and (
        sample.exog is not None or sample.dynamic or not isinstance(problem.auxiliary, Moments)
    ):
        return False

    def simulate(shocks: Any) -> Array:
        evaluator.count(1)
        return simulate_data(model, theta[None], shocks, sample)[0, 0]

    own = evaluator.shocks(evaluator.part(1))
    base, other = next(evaluator.datasets(theta, evaluator.fixed)), problem.draw(Batch((Stream.PROBE,), 1))
    redrawn = np.ones(sample.nobs, dtype=bool)
    exact = not problem.layout.own_generator and sample.groups is None and not sample.dynamic
    if exact:
        redrawn = shuffled(sample.nobs) < sample.nobs // 2
        kept = model.burn + np.flatnonzero(~redrawn)
        for name, values in other.items() if isinstance(other, dict) else [(None, other)]:
            values[0, kept] = (own if name is None else own[name])[0, kept]
    changed = simulate(other)
    if np.array_equal(changed, base) and np.ptp(base) > 0:
        raise ValueError(
            "The simulated data do not change with the shocks, so the simulation noise cannot be known. Take the "
            'randomness from the second argument of the simulator, with shocks="rng" if it draws for itself.'
        )
    if not np.isfinite(changed).all():
        return False
    if exact:
        dependent = np.abs(changed - base).compress(~redrawn, axis=0).max() > 1e-6 * base.std()
    else:
        dependent = not sample.dynamic and _serial(changed - base, sample)
    if dependent:
        if not problem.close(simulate(own), base):
            raise ValueError(_UNSEEDED)
        _report_dependence(problem)
    return not dependent and sample.exog is None and _share_a_mean(problem, base, changed, redrawn)


def _share_a_mean(problem: DataProblem, base: Array, changed: Array, redrawn: Array) -> bool:
    """Tell whether two independent simulations are correlated row by row."""
    sample, contributions = problem.sample, Contributions(problem)
    a, b = contributions.of(base), contributions.of(changed)
    if a is not None and (
        b is None or len(a) != len(b) or not (sample.dynamic or len(a) in (sample.nobs, sample.n_groups))
    ):
        return False
    if a is None or b is None:
        a, b = (
            np.column_stack([v, np.abs(v - v.mean(axis=0))])
            for v in (d.reshape(sample.nobs, -1) for d in (base, changed))
        )
    if not redrawn.all():
        a, b = a.compress(redrawn, axis=0), b.compress(redrawn, axis=0)
    variance = np.full(a.shape[1], 1 / min(len(a), sample.n_groups))
    if sample.dynamic and sample.groups is None:
        # Persistent series are correlated by chance. Their difference shows the persistence without any trend.
        persistence = np.minimum(_correlations((a - b)[1:], (a - b)[:-1]) ** 2, 0.999)
        variance *= (1 + persistence) / (1 - persistence)
    return bool(np.any(_correlations(a, b) > 4 * np.sqrt(variance)))


def _serial(differences: Array, sample: Sample) -> bool:
    apart = np.arange(sample.nobs - 1) if sample.groups is None else np.flatnonzero(np.diff(sample.groups))
    if len(apart) < 3:
        return False
    return bool(np.abs(_correlations(differences[apart], differences[apart + 1])).max() > 4 / np.sqrt(len(apart)))


def _report_dependence(problem: DataProblem) -> None:
    if not problem.scheme.independent_rows:
        raise ValueError(
            f"The simulated rows depend on each other, and {problem.scheme} points cannot run along the time axis "
            "of one path. A time series needs dynamic=True, or for QMCMD a simest.MarkovModel."
        )
    warn(
        "The simulated rows depend on each other, but the standard errors treat them as independent. For a time "
        'series pass Model(..., dynamic=True), for clusters groups=, and otherwise cov_type="simulated".',
        DataWarning,
    )
