"""New data, or new published moments, as a problem of the fitted model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simest._data.new_rows import in_form_of
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_names, listing
from simest.auxiliary.joint import as_plug_in
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import Stream, generator, new_seed
from simest.estimation._covariance.choice import choose_method
from simest.estimation._covariance.noise import Noise
from simest.estimation._fit.identities import with_identities
from simest.estimation._problem.data_problem import DataProblem
from simest.estimation._problem.files import as_named, read_moments
from simest.estimation._problem.other_size import OtherSizeProblem
from simest.estimation._problem.problem import Problem
from simest.estimation._problem.published import PublishedProblem, Source, with_generator
from simest.estimation._replication.refitter import Refitter
from simest.estimation._store.evaluator import Evaluator, numerics

# With regressors, this many simulations give the moments' means given them.
_N_SIM = 10


def _own_seed(seed: int) -> int:
    """The fit's seed would repeat the fit's own draws."""
    return new_seed(generator(seed, Stream.VALIDATION))


def of_data(base: Refitter, sample: Sample, moments: Any, seed: int) -> DataProblem:
    """Return the problem of a new sample, with the fit's own moments unless others are given."""
    problem = base.data("validate")
    sample = in_form_of(problem.sample, sample)
    model = problem.model
    if problem.layout.own_generator and sample.exog is None:
        # Such a simulator cannot be told how many rows to return.
        model = model.copy_with(nobs=model.nobs or problem.nobs)
    kind = DataProblem if model.nobs in (None, sample.nobs) else OtherSizeProblem
    plug_in = problem.template if moments is None else as_plug_in(moments)
    is_score = moments is None and problem.matches_score
    with numerics():
        holdout = kind.of(sample, model, plug_in, is_score, _N_SIM, PseudoRandom(), _own_seed(seed)).checked()
    if list(holdout.model.bounds) != base.names:
        raise ValueError(
            f"The new data call for the parameters {listing(holdout.model.bounds)}, which are not the fit's."
        )
    if moments is None:
        return holdout.dropping([name for name in problem.dropped if name in holdout.moment_names])
    return holdout


def of_targets(base: Refitter, sources: tuple[Source, ...], values: Any, function: Any, seed: int) -> Problem:
    """Return the problem of new targets, whose `values` are a Series. Labelled ones may be some of the simulated."""
    if not all(source.has_errors for source in sources):
        raise ValueError("validate needs the standard errors of the new Targets. Give them se= or cov=.")
    problem = base.problem
    assert isinstance(problem, PublishedProblem)
    simulate = problem.simulate_moments if function is None else with_generator(function, "moments")
    names = list(values.index)
    if any(source.labels for source in sources):
        simulate = _Chosen(simulate, names, [problem.moment_names, problem.cell_names] if function is None else [])
    elif function is None:
        _check_one_order(problem, base.theta)
    parts = {"observed": values.to_numpy(), "moment_names": names, "sources": sources, "simulate_moments": simulate}
    dropped = tuple(name for name in problem.dropped if name in names and function is None)
    holdout = replace(
        problem, seed=_own_seed(seed), dropped=dropped, without_target={}, jacobian=None, returned=[], **parts
    )
    with numerics():
        return with_identities(holdout, base.space(base.theta))


def _check_one_order(problem: PublishedProblem, theta: Array) -> None:
    """Refuse targets without labels if they could follow either the fit's targets or its function."""
    with numerics():
        problem.simulate(theta[None], np.zeros(1))
    cells = problem.cell_names
    returned = [label for label in as_named(problem.returned, cells) if label in cells]
    if any(source.labels for source in problem.sources) and returned != [name for name in cells if name in returned]:
        raise ValueError(
            f"The new Targets have no labels, and could be in the order of the fit's, {listing(cells)}, or in that "
            f"of the simulated moments, {listing(returned)}. Label them."
        )


class _Chosen:
    """Picks moments from what a function simulates. Without labels, those have the `defaults` of their number."""

    def __init__(self, function: Any, names: list[str], defaults: list[list[str]]) -> None:
        self.function = function
        self.names = names
        self.defaults = {len(labels): labels for labels in defaults}

    def __call__(self, solution: Any, rng: Any) -> Any:
        values, labels = read_moments(self.function(solution, rng), "The simulated moments")
        labels = labels or self.defaults.get(len(values))
        if labels is None:
            return values
        check_names(self.names, labels, "The new Targets")
        return values[[labels.index(name) for name in self.names]]


def noise_of_holdout(base: Refitter, holdout: Problem) -> Noise:
    """Measure the new moments' covariance: for the fit's own moments, in the way that the user asked for."""
    is_own = holdout.moment_names == base.problem.moment_names
    cov_type = base.options.cov_type if is_own else "auto"
    method = choose_method(holdout, cov_type, None, adjusted=True, needs_inverse=True)
    method = replace(method, conditional=base.fit.noise.method.conditional)
    evaluator = Evaluator(holdout)
    noise = Noise.before_search(evaluator, method)
    return noise if noise.data_is_settled else replace(noise, data=method.at(evaluator, base.theta, noise.first))
