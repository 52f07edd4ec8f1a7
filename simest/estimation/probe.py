"""Checks that users' functions do what the standard errors assume."""

from __future__ import annotations

from typing import Any

import numpy as np

from simest._data import Sample
from simest._typing import Array
from simest._validation import listing, warn
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.moments import Moments
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import Stream
from simest.estimation.evaluator import Evaluator
from simest.estimation.hac import centred
from simest.estimation.problem import Batch, DataProblem
from simest.exceptions import DataWarning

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
    if problem.model._trusted and not logged:
        return values.mean(axis=0)

    def repeat() -> Array:
        evaluator.count(1)
        return problem.statistics(theta[None], evaluator.shocks(evaluator.part(1)), strict=True)[0][0, 0]

    again = repeat()
    if not problem.close(again, values[0]):
        if evaluator.log is not None and logged and problem.close(again, repeat()):
            raise ValueError(f"The log {evaluator.log.path} is of another simulator or moments. Choose another path.")
        raise ValueError(_UNSEEDED)
    if isinstance(problem, DataProblem) and isinstance(problem.scheme, PseudoRandom) and len(values) > 1:
        # Start values can switch the noise off, so this is only a suspicion, which `probe` settles.
        evaluator.suspect = bool((values == values[0]).all())
    return values.mean(axis=0)


def _correlations(a: Array, b: Array) -> Array:
    columns = zip(*(centred(v.reshape(len(v), -1)) for v in (a, b)), strict=True)
    return np.nan_to_num([x @ y / np.sqrt((x @ x) * (y @ y)) for x, y in columns])


def probe(evaluator: Evaluator, theta: Array) -> bool:
    """Redraw half of the rows' shocks at the estimate, and see what changes.

    If other rows change, the rows are dependent. If the redrawn rows keep a part of their values, the simulator
    holds regressors of its own, and True is returned: the covariance must then be conditional on them.
    """
    problem = evaluator.problem
    if not isinstance(problem, DataProblem) or (problem.sample.dynamic and not evaluator.suspect):
        return False
    sample, model = problem.sample, problem.model
    if model._trusted and (sample.exog is not None or not isinstance(problem.auxiliary, Moments)):
        return False

    def simulate(shocks: Any) -> Array:
        evaluator.count(1)
        return model._simulate(theta[None], shocks, sample)[0, 0]

    own = evaluator.shocks(evaluator.part(1))
    base, other = next(evaluator.datasets(theta, evaluator.fixed)), problem.draw(Batch((Stream.PROBE,), 1))
    redrawn = np.ones(sample.nobs, dtype=bool)
    exact = not problem.layout.own_generator and sample.groups is None and not sample.dynamic
    if exact:
        redrawn = np.random.default_rng(0).permutation(sample.nobs) < sample.nobs // 2
        for name, values in other.items() if isinstance(other, dict) else [(None, other)]:
            values[0, model.burn :][~redrawn] = (own if name is None else own[name])[0, model.burn :][~redrawn]
    changed = simulate(other)
    if np.array_equal(changed, base) and np.ptp(base) > 0:
        raise ValueError(
            "The simulated data do not change with the shocks, so the simulation noise cannot be known. Take the "
            'randomness from the second argument of the simulator, with shocks="rng" if it draws for itself.'
        )
    if sample.dynamic or not np.isfinite(changed).all():
        return False
    if (
        np.abs(changed - base)[~redrawn].max(initial=0) > 1e-6 * base.std()
        if exact
        else _serial(changed - base, sample)
    ):
        if not problem.close(simulate(own), base):
            raise ValueError(_UNSEEDED)
        _report_dependence(problem)
        return False
    if sample.exog is not None:
        return False
    pair = [problem.auxiliary.contributions(sample.with_endog(data)) for data in (base, changed)]
    a, b = pair if all(rows is not None and len(rows) == sample.nobs for rows in pair) else (base, changed)
    units = redrawn.mean() * sample.n_groups
    return bool(_correlations(a[redrawn], b[redrawn]).max() > 4 / np.sqrt(units))  # type: ignore[index]


def _serial(differences: Array, sample: Sample) -> bool:
    apart = np.arange(sample.nobs - 1) if sample.groups is None else np.flatnonzero(np.diff(sample.groups))
    return len(apart) > 2 and np.abs(_correlations(differences[apart], differences[apart + 1])).max() > 4 / np.sqrt(
        len(apart)
    )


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


def hides_estimates(auxiliary: Auxiliary, sample: Sample, rows: Array, sd: Array) -> bool:
    """Tell whether contributions hold an estimate whose error matters, such as the mean in a third central moment.

    Two halves of the data give that estimate opposite errors, so their contrast shows its first-order effect.
    """
    lost = sample.nobs - len(rows)
    if lost < 0 or sample.n_groups < 16 or (lost and not (sample.dynamic and sample.groups is None)):
        return False
    ordered = sample.dynamic and sample.groups is None
    units = np.arange(sample.n_groups) if ordered else np.random.default_rng(0).permutation(sample.n_groups)
    blocks = (units if sample.groups is None else units[sample.groups]) * 16 // sample.n_groups

    def gap(half: Array) -> Array:
        part = auxiliary.contributions(sample.take(half))
        assert part is not None
        whole = half[lost:] - half[: len(half) - lost] == lost
        return (part - rows[half[lost:] - lost])[whole].mean(axis=0) / sd

    contrasts = []
    try:
        for bit in (8, 4, 2, 1):
            first = gap(np.flatnonzero(blocks & bit))
            if not np.abs(first).max() > 1e-9:
                return False
            contrasts.append((first - gap(np.flatnonzero(~blocks & bit))) / 2)
    except Exception:
        # A function that is tied to the sample's size cannot be checked in this way.
        return False
    return bool(np.sqrt(np.mean(np.square(contrasts), axis=0)).max() > 0.1)
