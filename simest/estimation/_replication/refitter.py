"""What repeating a fit takes: its problem and options, its store, and its parameter space."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import listing
from simest.draws.seeding import Stream
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.fit import Estimated
from simest.estimation._fit.options import Options
from simest.estimation._problem.data_problem import DataProblem, with_data
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._replication.work import Work
from simest.estimation._store.evaluator import Evaluator, numerics, usable
from simest.estimation._store.log import Log
from simest.estimation._store.store import Store
from simest.models.base import Model
from simest.models.parameters import check_within, named_values
from simest.models.solving import has_solve, with_solutions


@dataclass(frozen=True)
class Refitter:
    """A fit together with its problem and options. `model` is the one that the user gave.

    `title` and `warned` are the estimator's name, and its warnings about the data and the simulator. Only the copy
    that `confirmed` returns uses the estimator's `store`, and the `log` at the fit's `log_path`.
    """

    problem: Problem
    options: Options
    fit: Estimated
    model: Model
    title: str
    warned: tuple[str, ...]
    store: Store = field(default_factory=Store)
    log_path: Path | None = None
    log: Log | None = None
    is_confirmed: bool = False
    work: Work = field(default_factory=Work)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker or another machine has neither the store nor the log.
        return Refitter, (self.problem, self.options, self.fit, self.model, self.title, self.warned)

    def confirmed(self, at: Array | None = None) -> Refitter:
        """Check the store against the user's functions as they are now, and return the refitter for one public call.

        Every problem made from its `problem` shares the stored solutions. The check solves the model at the
        estimate, or `at` the parameters that the call is about if their solution is stored.
        """
        with numerics():
            problem = self.store.confirmed(self.problem, self.theta, at)
            log = None if self.log_path is None else Log.for_results(self.log_path, problem, self.theta)
        return replace(self, problem=problem, log=log, is_confirmed=True)

    def unconfirmed(self) -> Refitter:
        """Return the refitter that results keep between calls."""
        model = self.problem.model
        problem = replace(self.problem, model=with_solutions(model, None)) if has_solve(model) else self.problem
        return replace(self, problem=problem, log=None, is_confirmed=False)

    def noise_with_rows(self) -> Noise:
        """Return the fit's noise with the contributions behind it, which the fit does not keep."""
        noise = self.fit.noise
        method = noise.method
        if not method.uses_contributions:
            return noise
        evaluator = self.evaluator()
        data = method.from_data(evaluator)
        if method.needs_estimate(self.problem):
            data = method.at(evaluator, self.fit.minima[0].anchor, data)
        return replace(noise, data=data)

    def evaluator(self, seed: int | None = None) -> Evaluator:
        """Return an evaluator of the matched statistics, with the fit's draws or those of another seed."""
        store = self.store if self.is_confirmed else None
        problem = self.problem if seed in (None, self.problem.seed) else replace(self.problem, seed=seed)
        return self.work.evaluator(problem, self.log, store)

    @contextlib.contextmanager
    def running(self, n_jobs: int = 1, client: Any = None, progress: bool | None = None) -> Iterator[Refitter]:
        """Yield the refitter whose evaluators use these workers, and show their progress."""
        with numerics(), Work.of(n_jobs, client, progress) as work:
            yield replace(self, work=work)

    @property
    def theta(self) -> Array:
        return self.fit.final.theta

    @property
    def names(self) -> list[str]:
        return self.fit.final.space.names

    def data(self, purpose: str) -> DataProblem:
        return with_data(self.problem, purpose)

    def space(self, theta: Array) -> ParameterSpace:
        return self.fit.final.space.at(theta)

    def with_values(self, theta: Array, values: Mapping[str, float]) -> Array:
        """Return `theta` with some parameters replaced."""
        return np.array([values.get(name, value) for name, value in zip(self.names, theta, strict=True)])

    def recalibrated(self, space: ParameterSpace, rng: np.random.Generator) -> ParameterSpace:
        """Return the space of a replication, whose calibrated parameters have errors of their own."""
        if self.options.calibrated is None:
            return space
        return space.at(self.with_values(space.theta, self.options.calibrated.draw(rng, space.model.bounds)))

    def checked_null(self, null: Mapping[str, float]) -> dict[str, float]:
        """Return a null's values. It may repeat what the fit held fixed, but not contradict it."""
        values = named_values(null, "null", self.problem.model.vectors, self.names)
        check_within(values, self.problem.model.bounds, "null")
        fixed = self.options.fixed
        clashes = [name for name, value in fixed.items() if values.get(name, value) != value]
        if clashes:
            raise ValueError(f"null gives other values to {listing(clashes)}, which the fit held fixed.")
        values = {name: value for name, value in values.items() if name not in fixed}
        if not values:
            raise ValueError("null must give a value to at least one estimated parameter.")
        return values

    def holding(self, values: Mapping[str, float]) -> ParameterSpace:
        """Return the space with more parameters held. Values that the constraints exclude are refused."""
        space = self.fit.final.space
        known = {**self.options.fixed, **values}
        start = self.problem.start(known) if self.problem.model.self_contained else self.theta
        movable = np.setdiff1d(space.movable, [self.names.index(name) for name in known])
        with numerics():
            return ParameterSpace(space.model, self.with_values(start, known), movable, space.restrictions)

    def expected(self, theta: Array, seed: int, count: int) -> Array:
        """Return the statistics' mean at `theta`, from fresh simulations."""
        scheme = self.problem.scheme.randomized()
        with numerics():
            values = self.evaluator(seed).fresh(theta, Stream.RECENTRE, count + count % scheme.batch, scheme)
        return usable(values, "recentring").mean(axis=0)


def describe_null(null: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in null.items())
