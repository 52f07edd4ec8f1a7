"""What an estimator remembers from one call to the next, and the check that it still holds."""

from __future__ import annotations

import threading
import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simest._utils.memory import cache_limit
from simest._utils.recent import Recent
from simest._utils.typing import Array
from simest.estimation._problem.problem import Problem
from simest.estimation._store.simulator import Request, Simulator
from simest.models.solutions import StoredSolutions
from simest.models.solving import has_solve, solution_at

# A long search with many starts needs about this many. Each public call looks through them once.
_MOST_EVALUATIONS = 2**14

# The stores that hold solutions, from the one that was used longest ago.
_STORES: weakref.WeakKeyDictionary[Store, None] = weakref.WeakKeyDictionary()
_STORES_LOCK = threading.Lock()


class Evaluation(NamedTuple):
    """The statistics of a request. `failure` is None if all are finite, and else the error's text if there was one."""

    seed: int
    request: Request
    statistics: Array
    failure: str | None


class Store:
    """The solutions and the matched statistics of one estimator. A pickled copy starts empty.

    Every public call that reads or adds to it begins with `confirmed`. `estimate` is that of the latest fit.
    """

    def __init__(self) -> None:
        self.estimate: Array | None = None
        limit = cache_limit()
        self.evaluations: Recent[Evaluation] = Recent(_MOST_EVALUATIONS, limit)
        self.solutions = StoredSolutions(1, limit)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Store, ()

    def find(self, seed: int, request: Request) -> Evaluation | None:
        return self.evaluations.get((seed, request.key))

    def keep(self, evaluation: Evaluation) -> None:
        key = evaluation.seed, evaluation.request.key
        self.evaluations.put(key, evaluation, evaluation.statistics.nbytes + evaluation.request.theta.nbytes)

    def forget(self) -> None:
        self.evaluations.clear()
        self.solutions.clear()

    def confirmed(self, problem: Problem, near: Array | None, solved_at: Array | None = None) -> Problem:
        """Forget the failures, and everything if a live check differs. Return the problem with the stored solutions.

        The check repeats the evaluation nearest to `near`, or without that the latest. It solves the model at
        `solved_at` if that solution is stored, and else at the point of the evaluation.
        """
        self.evaluations.discard(lambda evaluation: evaluation.failure is not None)
        if has_solve(problem.model):
            self.solutions.begin_call()
            self.solutions.few = problem.few_solutions
            self._make_room()
        problem = problem.with_solutions(self.solutions)
        evaluation = self._evaluation_to_repeat(problem, near)
        try:
            holds = self._solution_repeats(problem, solved_at, evaluation) and _repeats(problem, evaluation)
        except Exception:
            # The edited functions may fail at a point that this call never asks for.
            holds = False
        if not holds:
            self.forget()
        return problem

    def _make_room(self) -> None:
        """Let all other estimators together hold as much as one, since a script may keep the results of many."""
        room = self.solutions.kept.max_bytes = cache_limit()
        with _STORES_LOCK:
            _STORES.pop(self, None)
            for other in reversed(list(_STORES)):
                other.solutions.kept.shrink(room)
                room -= other.solutions.kept.n_bytes
            _STORES[self] = None

    def _evaluation_to_repeat(self, problem: Problem, near: Array | None) -> Evaluation | None:
        if near is not None and (exact := self.find(problem.seed, Request(problem.own_batch, near))) is not None:
            return exact
        singles = [evaluation for evaluation in self.evaluations.values() if evaluation.request.theta.ndim == 1]
        if near is None or not singles:
            return next(iter(self.evaluations.values()), None)
        return singles[nearest(np.array([evaluation.request.theta for evaluation in singles]), near)]

    def _solution_repeats(self, problem: Problem, theta: Array | None, evaluation: Evaluation | None) -> bool:
        """Compare a whole solution, since an edit may change a part of it that the matched statistics do not show."""
        stored = None if theta is None else self.solutions.find(theta)
        if stored is None and evaluation is not None:
            stored = self.solutions.find(evaluation.request.theta)
        elif stored is None:
            stored = next(iter(self.solutions.kept.values()), None)
        if stored is None:
            # The one solution of the check goes to the evaluation, and says nothing of the others.
            self.solutions.kept.clear()
            return True
        self.solutions.kept.discard(lambda solution: solution is stored)
        live = solution_at(problem.model, stored.theta)
        return live.error is None and stored.agrees(live.contents)


def _repeats(problem: Problem, evaluation: Evaluation | None) -> bool:
    if evaluation is None:
        return True
    if evaluation.seed != problem.seed:
        problem = replace(problem, seed=evaluation.seed)
    live = Simulator(problem).simulate(evaluation.request).statistics
    return np.array_equal(live.ravel(), evaluation.statistics.ravel())


def nearest(points: Array, theta: Array) -> int:
    """Return the row that is nearest to `theta`, with each parameter in units of its range."""
    ranges = np.ptp(points, axis=0)
    return int(np.argmin((np.abs(points - theta) / np.where(ranges > 0, ranges, 1.0)).sum(axis=1)))
