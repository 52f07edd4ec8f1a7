"""Repeating a fit on other data, from a warm start."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simest._parallel.threads import single_threaded
from simest._utils.typing import Array
from simest.draws.seeding import Stream, new_seed
from simest.estimation.evaluator import Evaluator, usable
from simest.estimation.pipeline import Fit, Options, Warm, estimate
from simest.estimation.problem import DataProblem, Problem
from simest.estimation.space import Space
from simest.models.parameters import check_within


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The settings under which simulations run: one BLAS thread, and NaN in place of warnings."""
    with single_threaded(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Refitter:
    """A fit together with its problem and options."""

    problem: Problem
    options: Options
    fit: Fit

    @property
    def theta(self) -> Array:
        return self.fit.final.theta

    def data(self, purpose: str) -> DataProblem:
        if not isinstance(self.problem, DataProblem):
            raise ValueError(f"{purpose} needs the data, and a fit from published moments has none.")
        return self.problem

    def space(self, theta: Array) -> Space:
        return self.fit.final.space.at(theta)

    def repeat(self, problem: Problem, space: Space, warm: Warm) -> Fit:
        """Run the whole estimator on `problem`."""
        with numerics():
            return estimate(Evaluator(problem), self.options, space, warm)

    def holding(self, values: Mapping[str, float]) -> Space:
        """Return the space with more parameters held. Values that the constraints exclude are refused."""
        space, known = self.fit.final.space, {**self.options.fixed, **values}
        theta = self.problem.start(known) if self.problem.model.self_contained else self.theta.copy()
        held = [space.names.index(name) for name in known]
        theta[held] = list(known.values())
        with numerics():
            return Space(space.model, theta, np.setdiff1d(space.movable, held), space.restrictions)

    def restricted(self, values: Mapping[str, float]) -> Refitter:
        """Fit the observed data again with more parameters held."""
        options, warm = (
            replace(self.options, fixed={**self.options.fixed, **values}),
            Warm(self.fit, inherit=False, exact=True),
        )
        with numerics():
            return Refitter(
                self.problem, options, estimate(Evaluator(self.problem), options, self.holding(values), warm)
            )

    def expected(self, theta: Array, seed: int, count: int) -> Array:
        """Return the statistics' mean at `theta`, from fresh simulations."""
        problem = self.problem.copy_with(seed=seed)
        scheme = problem.scheme.randomized()
        with numerics():
            values = Evaluator(problem).fresh(theta, Stream.RECENTRE, count + count % scheme.batch, scheme)
        return usable(values, "recentring").mean(axis=0)


def study_replication(base: Refitter, rng: np.random.Generator, **true: float) -> dict[str, Any]:
    """Simulate one data set at the estimates, or at other `true` values, and fit it as the observed one was."""
    problem, names = base.data("study"), base.fit.final.space.names
    check_within(true, problem.model.bounds, "design")
    theta = np.array([true.get(name, value) for name, value in zip(names, base.theta, strict=True)])
    if true and not np.allclose(base.space(theta).theta, theta):
        raise ValueError(f"The design's values {true} lie outside the parameter space or the fit's constraints.")
    with numerics():
        drawn = problem.like(problem.fresh_sample(theta, rng), new_seed(rng))
        # Starting at the truth would flatter the search, so a built-in model takes its start from the data.
        start = drawn.start(base.options.fixed) if drawn.model.self_contained else base.theta.copy()
        for name, value in base.options.fixed.items():
            start[names.index(name)] = value
        fit = base.repeat(drawn, base.space(start), Warm(base.fit, inherit=False, exact=True))
        df = len(fit.efficient.whitening.matrix) - fit.final.rank
        j_pvalue = special.chdtrc(df, fit.j_statistic()) if df > 0 else np.nan
        variances = fit.final.cov.diagonal()
        se = np.where(fit.final.unidentified(np.eye(len(names))) | (variances <= 0), np.nan, np.sqrt(variances))
    columns = {"estimate": fit.final.theta, "se": se, "true": theta}
    outputs = {key: dict(zip(names, values.tolist(), strict=True)) for key, values in columns.items()}
    return outputs | {"j_pvalue": float(j_pvalue), "converged": float(fit.converged)}
