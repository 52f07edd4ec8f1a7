"""The covariance of the matched statistics: the data's noise and the simulation's."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from simest._utils.linalg import sample_covariance, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice, warn
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import Stream, generator
from simest.estimation import resampler
from simest.estimation.contributions import Contributions, natural_sandwich
from simest.estimation.evaluator import Evaluator, usable
from simest.estimation.hac import HAC, Measured
from simest.estimation.problem import DataProblem, PublishedProblem, ShortPathProblem
from simest.estimation.thinning import thinned_covariance
from simest.exceptions import MomentWarning

COV_TYPES = ("auto", "robust", "hac", "cluster", "bootstrap", "simulated")
_SANDWICHES = ("robust", "hac", "cluster")
_HIDDEN_ESTIMATE = "The contributions hold an estimate, such as a sample mean, whose error a sandwich misses."


@dataclass
class Plan:
    """The choices that a fit made, and what was costly to measure. Its replications take these over."""

    kind: str
    conditional: bool
    reason: str = ""
    held: dict[str, Any] = field(default_factory=dict)


class Noise:
    """Measures the two covariance matrices of one fit. An `inherited` plan's measurements are reused."""

    def __init__(
        self, evaluator: Evaluator, cov_type: Any, reps: int | None, adjusted: bool, plan: Plan | None, inherited: bool
    ) -> None:
        self.evaluator, self.problem, self.reps, self.inherited = evaluator, evaluator.problem, reps, inherited
        self.hac = cov_type if isinstance(cov_type, HAC) else HAC()
        # Whether the simulated data sets are independent likes of the observed one.
        self.plain_draws = isinstance(self.problem.scheme, PseudoRandom) and not isinstance(
            self.problem, ShortPathProblem | PublishedProblem
        )
        self.top_up = adjusted or not self.plain_draws
        self.measured = Measured(np.empty(0), "published")
        self._rows: Array | None = None
        self.plan = plan or self._choose("hac" if isinstance(cov_type, HAC) else cov_type)
        self.floor = 1e-13 * np.abs(self.problem.observed)

    @property
    def data(self) -> DataProblem:
        assert isinstance(self.problem, DataProblem)
        return self.problem

    @cached_property
    def contributions(self) -> Contributions:
        return Contributions(self.data)

    def _choose(self, kind: str) -> Plan:
        if isinstance(self.problem, PublishedProblem):
            if kind != "auto":
                raise ValueError("cov_type does not apply to from_moments, where cov= gives the covariance.")
            return Plan("published", False)
        sample, reason = self.data.sample, ""
        check_choice(kind, "cov_type", COV_TYPES)
        if kind == "cluster" and sample.groups is None:
            raise ValueError('cov_type="cluster" needs groups=.')
        if kind in _SANDWICHES and self.contributions.observed is None:
            raise ValueError(
                f"cov_type={kind!r} needs contributions, a row for each observation, and the moments have none. "
                'Return an (nobs, m) array, or use cov_type="bootstrap" or "simulated".'
            )
        if kind in _SANDWICHES and not self.contributions.are_influences():
            warn(f'{_HIDDEN_ESTIMATE} Use cov_type="auto".', MomentWarning)
        if kind == "auto" and self.contributions.are_influences():
            kind = natural_sandwich(self.data)
        elif kind == "auto":
            tied = not resampler.can_resample(self.data)
            kind = "simulated" if tied or (sample.dynamic and sample.groups is None) else "bootstrap"
            reason = resampler.TIED if tied else "" if self.contributions.observed is None else _HIDDEN_ESTIMATE
        if self.reps is not None and kind in _SANDWICHES:
            raise ValueError(f'cov_reps applies to cov_type="bootstrap" and "simulated", not to {kind!r}.')
        units = min(self.reps or np.inf, np.inf if kind == "simulated" else sample.n_groups)
        if units <= len(self.problem.observed):
            what = "cov_reps" if units == self.reps else "observations" if sample.groups is None else "groups"
            raise ValueError(f"The covariance of {len(self.problem.observed)} moments needs more {what} than {units}.")
        return Plan(kind, sample.exog is not None, reason)

    def _from_data_alone(self) -> bool:
        resampled = self.plan.kind in _SANDWICHES and getattr(self.problem, "rows", None) is not None
        return resampled or not (self.plan.conditional or self.plan.kind == "simulated")

    @property
    def needs_estimate(self) -> bool:
        held = self.plan.held if self.inherited else {}
        return not (self._from_data_alone() or "data" in held) or not (self.plain_draws or "simulation" in held)

    def sandwich(self, rows: Array, hac: HAC | None = None) -> Measured:
        """Return the covariance of the mean of some contributions, under the fit's kind of dependence."""
        kind = self.plan.kind if self.plan.kind in _SANDWICHES else natural_sandwich(self.data)
        return self.contributions.sandwich(rows, kind, hac or self.hac)

    def out_of_sample(self, whitener: Array, jacobian: Array) -> Array | None:
        """Return a sandwich that allows for the estimation of optimal weights, or None for other covariances."""
        if self._rows is None or self.plan.kind not in _SANDWICHES:
            return None
        kind, span = self.plan.kind, self.measured.span
        return self.sandwich(
            self.contributions.out_of_sample(self._rows, kind, span, whitener @ jacobian, whitener)
        ).cov

    def resampling(self, scheme: Any, theta: Array | None, prefer_rows: bool) -> resampler.Resampler | None:
        """Return a way to resample the statistics, conditional on the regressors at `theta` if it is given."""
        contributions = self.contributions
        if not prefer_rows and resampler.can_resample(self.data):
            return resampler.DataResampler(self.evaluator, scheme, theta)
        if contributions.are_influences():
            rows = contributions.observed if theta is None else contributions.residuals(self.evaluator, theta, True)
            return resampler.RowResampler.of(contributions, rows, scheme)  # type: ignore[arg-type]
        if prefer_rows and resampler.can_resample(self.data):
            return resampler.DataResampler(self.evaluator, scheme, theta)
        return None

    def _bootstrap(self, theta: Array | None, reps: int, final: bool = True) -> Measured:
        problem = self.data
        # Blocks of contributions keep every lag intact, which blocks of data do not.
        source = self.resampling(resampler.natural_scheme(problem), theta, problem.sample.dynamic)
        if source is None:
            raise ValueError(f'{resampler.TIED} Pass what it needs as exog=, or use cov_type="simulated".')
        rng = generator(problem.seed, Stream.COVARIANCE)
        values = resampler.errors(source, problem.moment_names, rng, reps, final)
        thinned = thinned_covariance(source, values, rng) if final else None
        cov, share = (sample_covariance(values), "") if thinned is None else (thinned[0], f", {thinned[1]} at a time")
        return Measured(cov, f"bootstrap ({source.scheme}{share}, {reps} replications)", pieces=reps)

    @property
    def _count(self) -> int:
        return self.reps or max(400, 25 * len(self.problem.observed))

    @cached_property
    def unconditional(self) -> Array:
        """The covariance from the data alone. It is final unless the fit is conditional or simulates it."""
        if isinstance(self.problem, PublishedProblem):
            return self.problem.cov
        if self.plan.kind == "bootstrap" and not self.plan.conditional:
            self.measured = self._bootstrap(None, self._count)
            self.plan.held["data"] = self.measured.cov
        elif self.contributions.observed is not None:
            self._rows = self.contributions.observed
            self.measured = self.sandwich(self._rows)
        else:
            try:
                self.measured = self._bootstrap(None, max(50, 5 * len(self.problem.observed)), final=False)
            except Exception:
                # These statistics cannot be resampled, and the first search needs only a rough scale.
                size = np.abs(self.problem.observed)
                return np.diag((size + (0.1 * size.mean() or 1.0)) ** 2) / self.data.nobs
        if not np.isfinite(self.measured.cov).all():
            raise ValueError("The covariance of the moments overflows. Rescale the data.")
        return self.measured.cov

    def first(self) -> tuple[Array, Array]:
        """Return the covariances as far as they are known before the search."""
        held = self.plan.held
        data = held["data"] if self.inherited and "data" in held else self.unconditional
        return data, held.get("simulation", data / self.problem.n_sim)

    def at(self, theta: Array, again: bool = False) -> tuple[Array, Array]:
        """Return the covariances at an estimate. With `again`, what is costly to measure is not measured anew."""
        plan, keep = self.plan, again or self.inherited
        if self._from_data_alone():
            data = self.first()[0]
        elif plan.kind in _SANDWICHES:
            # The earlier rows are freed before the new ones are built.
            self._rows = None
            self._rows = self.contributions.residuals(self.evaluator, theta, self.top_up)
            self.measured = self.sandwich(self._rows)
            data = self._without_identities(self.measured.cov)
        else:
            if not (keep and "data" in plan.held):
                self.measured = (
                    self._bootstrap(theta, self._count) if plan.kind == "bootstrap" else self._simulate(theta)
                )
                plan.held["data"] = self.measured.cov
            data = plan.held["data"]
        if plan.conditional:
            # A moment of the regressors alone keeps no variance but rounding error.
            self.floor = np.maximum(self.floor, 1e-10 * np.sqrt(self.first()[0].diagonal()))
        if self.plain_draws:
            return data, data / self.problem.n_sim
        if not (keep and "simulation" in plan.held):
            plan.held["simulation"] = self._simulation_noise(theta)
        return data, plan.held["simulation"]

    def _without_identities(self, cov: Array) -> Array:
        """Drop what is redundant in the data. Simulated means blur a nonlinear identity, which would get all weight."""
        whitening = whiten(self.unconditional)
        if not whitening.redundant.any():
            return cov
        projection = self.unconditional @ whitening.matrix.T @ whitening.matrix
        return projection @ cov @ projection.T

    def _simulate(self, theta: Array) -> Measured:
        values = usable(self.evaluator.fresh(theta, Stream.COVARIANCE, self._count), "the covariance")
        return Measured(sample_covariance(values), f"simulated ({len(values)} data sets)", pieces=len(values))

    def _simulation_noise(self, theta: Array) -> Array:
        """Measure a scheme's noise with fresh batches. That of low-discrepancy points is small, and needs few."""
        evaluator, scheme, m = self.evaluator, self.problem.scheme.randomized(), len(self.problem.observed)
        count = max(60, 6 * m) if scheme.independent_rows else max(25, 2 * m)
        if isinstance(self.problem, PublishedProblem):
            few, count = evaluator.fresh(theta, Stream.PROBE, 4), max(100, 10 * m)
            if (few == few[0]).all():
                self.plan.reason = "simulate_moments does not vary with its generator, so it counts as free of noise."
                return np.zeros((m, m))
        values = evaluator.fresh(theta, Stream.NOISE, count * scheme.batch, scheme)
        means = usable(values.reshape(-1, scheme.batch, m).mean(axis=1), "the simulation noise")
        return sample_covariance(means) * scheme.batch / self.problem.n_sim
