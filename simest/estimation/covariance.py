"""The covariance of the matched statistics: the data's noise and the simulation's."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simest._data import Sample
from simest._typing import Array
from simest._validation import check_choice, warn
from simest.auxiliary.base import column_means, stack
from simest.auxiliary.moments import Moments
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import Stream, generator
from simest.estimation.evaluator import Evaluator, usable
from simest.estimation.hac import HAC, Measured, centred, cluster_covariance
from simest.estimation.linalg import svd, whiten
from simest.estimation.probe import hides_estimates
from simest.estimation.problem import Batch, DataProblem, PublishedProblem, ShortPathProblem
from simest.exceptions import MomentWarning
from simest.inference.resampling import IID, CircularBlock, Cluster, Scheme

COV_TYPES = ("auto", "robust", "hac", "cluster", "bootstrap", "simulated")
_SANDWICHES = ("robust", "hac", "cluster")


def natural_scheme(sample: Sample) -> Scheme:
    """Return the resampling scheme that keeps the sample's dependence."""
    return Cluster() if sample.groups is not None else CircularBlock() if sample.dynamic else IID()


def natural_sandwich(sample: Sample) -> str:
    return "cluster" if sample.groups is not None else "hac" if sample.dynamic else "robust"


def sample_covariance(values: Array) -> Array:
    return np.atleast_2d(np.cov(values, rowvar=False))


@dataclass
class Plan:
    """The choices that a fit made, and what was costly to measure. Its replications take these over."""

    kind: str
    conditional: bool
    reason: str = ""
    held: dict[str, Any] = field(default_factory=dict)


class Noise:
    """Measures the two covariance matrices of one fit."""

    def __init__(
        self, evaluator: Evaluator, cov_type: Any, reps: int | None, precise: bool, plan: Plan | None, inherited: bool
    ) -> None:
        self.evaluator, self.problem, self.reps, self.precise = evaluator, evaluator.problem, reps, precise
        self.hac = cov_type if isinstance(cov_type, HAC) else HAC()
        self.requested = "hac" if isinstance(cov_type, HAC) else cov_type
        self.inherited = inherited
        self.rows: Array | None = None
        self.measured = Measured(np.empty(0), "published")
        self._plain: Array | None = None
        self._residuals: Array | None = None
        problem = self.problem
        if isinstance(problem, DataProblem) and (plan is None or plan.kind in _SANDWICHES):
            self.rows = problem.rows if problem.rows is not None else self.contributions(problem.sample.endog)
        self.plan = plan or self._choose()
        self.floor = 1e-13 * np.abs(problem.observed)

    @property
    def data(self) -> DataProblem:
        assert isinstance(self.problem, DataProblem)
        return self.problem

    @property
    def plain_draws(self) -> bool:
        """Whether the simulated data sets are independent likes of the observed one."""
        return isinstance(self.problem.scheme, PseudoRandom) and not isinstance(
            self.problem, ShortPathProblem | PublishedProblem
        )

    @property
    def needs_estimate(self) -> bool:
        if self.plan.kind in _SANDWICHES and self.plan.conditional:
            return True
        data_known = self.plan.kind in ("published", *_SANDWICHES) or (
            self.plan.kind == "bootstrap" and not self.plan.conditional
        )
        held = self.plan.held if self.inherited else {}
        return not (data_known or "data" in held) or not (self.plain_draws or "simulation" in held)

    def contributions(self, endog: Array) -> Array | None:
        """Return a data set's contributions, if they can be tied to its rows or clusters."""
        problem, sample = self.data, self.data.sample
        result = problem.auxiliary.contributions(sample if endog is sample.endog else sample.with_endog(endog))
        if result is None:
            return None
        rows = problem.auxiliary._aligned(result[:, None] if np.ndim(result) == 1 else result)
        if sample.groups is not None:
            lagged = not isinstance(problem.auxiliary, Moments) and len(rows) < sample.nobs
            return rows if lagged or len(rows) in (sample.nobs, sample.n_groups) else None
        return rows if sample.dynamic or sample.exog is None or len(rows) == sample.nobs else None

    def _choose(self) -> Plan:
        if isinstance(self.problem, PublishedProblem):
            if self.requested != "auto":
                raise ValueError("cov_type does not apply to from_moments, where cov= gives the covariance.")
            return Plan("published", False)
        sample, kind, reason = self.data.sample, self.requested, ""
        check_choice(kind, "cov_type", COV_TYPES)
        if kind == "cluster" and sample.groups is None:
            raise ValueError('cov_type="cluster" needs groups=.')
        if kind in _SANDWICHES and self.rows is None:
            raise ValueError(
                f"cov_type={kind!r} needs contributions, a row for each observation, and the moments have none. "
                'Return an (nobs, m) array, or use cov_type="bootstrap" or "simulated".'
            )
        fallback = "simulated" if sample.dynamic and sample.groups is None else "bootstrap"
        plan = Plan(fallback if self.rows is None else natural_sandwich(sample), sample.exog is not None)
        self.plan = plan = plan if kind == "auto" else Plan(kind, plan.conditional)
        if plan.kind in _SANDWICHES and self.rows is not None and isinstance(self.data.auxiliary, Moments):
            sd = np.sqrt(self._unconditional().diagonal()) + 1e-9 * np.abs(self.problem.observed) + 1e-300
            if hides_estimates(self.data.auxiliary, sample, self.rows, sd):
                reason = "The contributions hold an estimate, such as a sample mean, whose error a sandwich misses."
                if kind == "auto":
                    plan, self._plain = Plan(fallback, plan.conditional, reason), None
                else:
                    warn(f'{reason} Use cov_type="auto".', MomentWarning)
        if self.reps is not None and plan.kind in _SANDWICHES:
            raise ValueError(f'cov_reps applies to cov_type="bootstrap" and "simulated", not to {plan.kind!r}.')
        units = self.reps if self.reps is not None else sample.n_groups if plan.kind != "simulated" else np.inf
        if units <= len(self.problem.observed):
            what = "cov_reps" if self.reps is not None else "observations" if sample.groups is None else "groups"
            raise ValueError(f"The covariance of {len(self.problem.observed)} moments needs more {what} than {units}.")
        return plan

    def condition_on_hidden_regressors(self) -> None:
        """Allow for regressors that the functions hold for themselves, and which resampling cannot move."""
        plan, sample = self.plan, self.data.sample
        paired = self.rows is not None and len(self.rows) in (sample.nobs, sample.n_groups)
        if plan.kind in _SANDWICHES and paired:
            plan.conditional = True
        elif self.requested == "auto":
            self.plan = Plan("simulated", True, "The simulator holds regressors of its own.")
        elif plan.kind != "simulated":
            warn(
                'The simulator holds regressors of its own. Pass them as exog=, or use cov_type="simulated".',
                MomentWarning,
            )
        self.plan.held["hidden"] = True

    def of_mean(self, rows: Array, hac: HAC | None = None) -> Measured:
        """Return the covariance of the mean of some contributions."""
        sample = self.data.sample
        kind = self.plan.kind if self.plan.kind in _SANDWICHES else natural_sandwich(sample)
        if kind == "hac":
            return (hac or self.hac)._estimate(rows)
        return Measured(cluster_covariance(rows, self._clusters(len(rows)) if kind == "cluster" else None), kind)

    def _clusters(self, n_rows: int) -> Array | None:
        sample = self.data.sample
        return None if sample.groups is None or n_rows == sample.n_groups else sample.groups[-n_rows:]

    def out_of_sample(self, whitener: Array, jacobian: Array) -> Array | None:
        """Return the data's covariance as it is for weights that did not see each observation.

        Optimal weights are fitted to the contributions, like a regression on the over-identifying part of them,
        so the plain sandwich is too small. Dividing by one less the leverage in that regression is the jackknife's
        remedy (HC3).
        """
        rows = self.rows if self._residuals is None else self._residuals
        if rows is None or self.plan.kind not in _SANDWICHES:
            return None
        columns, n = centred(rows), len(rows)
        units = self._clusters(n) if self.plan.kind == "cluster" else None
        units = np.arange(n) // self.measured.span if self.plan.kind == "hac" else units
        spare = svd((whitener @ jacobian).T)[2][jacobian.shape[1] :] @ whitener @ columns
        spare = spare if units is None else np.array([np.bincount(units, row) for row in spare])
        spare = whiten(spare @ spare.T).matrix @ spare
        inflation = 1 / (1 - np.minimum(np.einsum("ij,ij->j", spare, spare), 0.5))
        columns *= inflation if units is None else inflation[units]
        return self.of_mean(columns.T).cov

    def _count(self) -> int:
        return self.reps or max(400, 25 * len(self.problem.observed))

    def _resampled(self, reps: int, companion: Array | None = None) -> Array:
        """Bootstrap the statistics, less those of a simulated companion with the same regressors."""
        problem, sample = self.data, self.data.sample
        scheme = natural_scheme(sample).tuned(sample.endog.reshape(sample.nobs, -1))
        rng = generator(problem.seed, Stream.COVARIANCE)
        if self.rows is not None and sample.dynamic and sample.groups is None and not self.plan.reason:
            # Blocks of contributions keep every lag intact, which blocks of data do not.
            rows = self.rows if companion is None else self.rows - self.contributions(companion)
            scheme = natural_scheme(sample).tuned(rows)
            values = np.array([column_means(rows[scheme.draw(rng, len(rows), None)[0]]) for _ in range(reps)])
        else:

            def one(_: int) -> Array:
                rows, groups = scheme.draw(rng, sample.nobs, sample.groups)
                part = sample.take(rows, groups)
                values = problem.auxiliary._one(part)
                return (
                    values if companion is None else values - problem.auxiliary._one(part.with_endog(companion[rows]))
                )

            values = stack(one, range(reps), problem.moment_names)
        cov = sample_covariance(usable(values, "the bootstrap covariance")) / (1 if companion is None else 2)
        self.measured = Measured(cov, f"bootstrap ({scheme}, {reps} replications)", pieces=reps)
        return cov

    def _unconditional(self) -> Array:
        """The covariance from the data alone. It is final unless the fit is conditional or simulates it."""
        if isinstance(self.problem, PublishedProblem):
            return self.problem.cov
        if self._plain is None:
            final = self.plan.kind == "bootstrap" and not self.plan.conditional
            if self.rows is not None and not final:
                self.measured = self.of_mean(self.rows)
                self._plain = self.measured.cov
            else:
                try:
                    self._plain = self._resampled(self._count() if final else max(50, 5 * len(self.problem.observed)))
                except Exception:
                    if final:
                        raise
                    # These statistics cannot be resampled, and the first search needs only a rough scale.
                    size = np.abs(self.problem.observed)
                    self._plain = np.diag((size + (0.1 * size.mean() or 1.0)) ** 2) / self.data.nobs
            if not np.isfinite(self._plain).all():
                raise ValueError("The covariance of the moments overflows. Rescale the data.")
        return self._plain

    def first(self) -> tuple[Array, Array]:
        """Return the covariances as far as they are known before the search."""
        held = self.plan.held
        data = held["data"] if self.inherited and "data" in held else self._unconditional()
        return data, held.get("simulation", data / self.problem.n_sim)

    def at(self, theta: Array, again: bool = False) -> tuple[Array, Array]:
        """Return the covariances at an estimate. With `again`, what is costly to measure is not measured anew."""
        plan, problem = self.plan, self.problem
        keep = again or self.inherited
        if plan.kind in _SANDWICHES and plan.conditional:
            self._residuals = self.residual_rows(theta)
            self.measured = self.of_mean(self._residuals)
            data = self.measured.cov
        elif plan.kind == "simulated" or (plan.kind == "bootstrap" and plan.conditional):
            if not (keep and "data" in plan.held):
                plan.held["data"] = self._measure_data(theta)
            data = plan.held["data"]
        else:
            data = self.first()[0]
        if plan.conditional:
            # A moment of the regressors alone keeps no variance but rounding error.
            self.floor = np.maximum(self.floor, 1e-10 * np.sqrt(self.first()[0].diagonal()))
        if self.plain_draws:
            return data, data / problem.n_sim
        if not (keep and "simulation" in plan.held):
            plan.held["simulation"] = self._measure_simulation(theta)
        return data, plan.held["simulation"]

    def hold_resampled(self) -> None:
        """Let replications reuse a bootstrap covariance, in place of a bootstrap within each of them."""
        if self.plan.kind == "bootstrap" and not self.plan.conditional:
            self.plan.held["data"] = self._unconditional()

    def _measure_data(self, theta: Array) -> Array:
        if self.plan.kind == "bootstrap":
            return self._resampled(self._count(), next(self.evaluator.datasets(theta, Batch((Stream.CONDITIONAL,), 1))))
        values = self.evaluator.fresh(theta, Stream.COVARIANCE, self._count())
        cov = sample_covariance(usable(values, "the covariance"))
        self.measured = Measured(cov, f"simulated ({len(values)} data sets)", pieces=len(values))
        return cov

    def replicates(self) -> int:
        """The number of independent batches that measure a scheme's noise. Small noise needs few."""
        m = len(self.problem.observed)
        if isinstance(self.problem, PublishedProblem):
            return max(100, 10 * m)
        return max(60, 6 * m) if self.problem.scheme.independent_rows else max(25, 2 * m)

    def _measure_simulation(self, theta: Array) -> Array:
        evaluator, scheme, m = self.evaluator, self.problem.scheme._randomised(), len(self.problem.observed)
        if isinstance(self.problem, PublishedProblem):
            few = evaluator.fresh(theta, Stream.PROBE, 4)
            if (few == few[0]).all():
                return np.zeros((m, m))
        values = evaluator.fresh(theta, Stream.NOISE, self.replicates() * scheme.batch, scheme)
        means = usable(values.reshape(-1, scheme.batch, m).mean(axis=1), "the simulation noise")
        return sample_covariance(means) * scheme.batch / self.problem.n_sim

    def residual_rows(self, theta: Array) -> Array:
        """Return the contributions less their means given the regressors, which simulations estimate."""
        assert self.rows is not None
        evaluator, scheme = self.evaluator, self.problem.scheme
        sets = itertools.islice(evaluator.datasets(theta, evaluator.fixed), 0, None, scheme.batch)
        count = self.problem.n_sim // scheme.batch
        if count < 10 and (self.precise or not self.plain_draws):
            # With few simulations the result would be half the model's variance, and not the data's own.
            extra = evaluator.batches(Stream.CONDITIONAL, 10 - count, None)
            sets, count = itertools.chain(sets, *(evaluator.datasets(theta, batch) for batch in extra)), 10  # type: ignore[assignment]
        residuals = self.rows * count
        for endog in sets:
            rows = self.contributions(endog)
            if rows is None or rows.shape != residuals.shape or not np.isfinite(rows).all():
                raise ValueError(
                    "The contributions of simulated data do not line up with the observed ones, or are not finite. "
                    'Return a row for every observation, or use cov_type="simulated".'
                )
            residuals -= rows
        residuals /= np.sqrt(count * (count + 1))
        return residuals
