"""Estimates of the simulation error in the matched statistics: control variates and refinement."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from simest._utils.linalg import column_means, sample_covariance, whiten
from simest._utils.typing import Array
from simest.draws.layout import each
from simest.draws.seeding import Stream
from simest.estimation.covariance import Noise
from simest.estimation.evaluator import usable
from simest.estimation.problem import Batch, DataProblem, Problem, ShortPathProblem


def check_control(problem: Problem) -> None:
    """Refuse a control variate that cannot be built, before any time is spent on the search."""
    if not isinstance(problem, DataProblem) or not problem.plug_in[0].offers("simulate"):
        raise ValueError(
            "control_variate needs an auxiliary model that can be simulated, such as AR, OLS or a plug-in with a "
            f"simulate method, and this fit matches {problem.statistics_name}. refine= serves any model."
        )
    if isinstance(problem, ShortPathProblem) or problem.layout.own_generator:
        cause = 'shocks="rng"' if problem.layout.own_generator else "the short paths of QMCMD"
        raise ValueError(f"control_variate does not apply to {cause}, whose shocks it cannot share. Use refine=.")


class Control:
    """The auxiliary model's own estimation error, when it is simulated with the model's shocks.

    With a unit coefficient it is the error of the matched statistics (Calzolari et al. 1999, equation 4.29).
    With an estimated coefficient it is the mean score where there is one: that has mean zero in any sample size,
    so the auxiliary estimator's small-sample bias does not come back.
    """

    def __init__(self, noise: Noise, theta: Array, unit: bool) -> None:
        self.noise, self.evaluator, self.problem, self.theta, self.unit = (
            noise,
            noise.evaluator,
            noise.data,
            theta,
            unit,
        )
        self.auxiliary, self.estimate = self.problem.plug_in
        self.by_score = self.problem.score or (not unit and self.auxiliary.offers("score"))
        held = noise.plan.held
        if noise.plain_draws and self.auxiliary.offers("contributions") | self.problem.score:
            joint, self.own = self._from_contributions()
        else:
            joint = None
        if joint is None:
            if "control" not in held or not noise.inherited:
                held["control"] = self._from_replicates()
            joint, self.own = held["control"], self.mean(self.evaluator.fixed)
        if not np.isfinite(joint).all():
            raise ValueError(f"{self.auxiliary!r} is not finite when simulated, so it is no control. Use refine=.")
        m = len(self.problem.observed)
        root = whiten(joint[m:, m:]).matrix
        self.coefficient = np.eye(m) if unit else joint[:m, m:] @ root.T @ root
        contrast = np.hstack([np.eye(m), -self.coefficient])
        self.remaining = contrast @ joint @ contrast.T

    def _controls(self, batch: Batch, with_rows: bool = False) -> Iterator[tuple[Array, Any]]:
        """Yield each data set's control, and its contributions if they are asked for."""
        problem, shocks = self.problem, self.evaluator.shocks(batch)
        for s in range(batch.size):
            innovations = problem.model.control_innovations(each(lambda values, s=s: values[s], shocks))  # type: ignore[misc]
            endog = np.asarray(self.auxiliary.simulate(self.estimate.copy(), innovations, problem.sample), dtype=float)
            if endog.size != problem.sample.endog.size:
                raise ValueError(f"{self.auxiliary!r} simulated shape {endog.shape}, not {problem.sample.endog.shape}.")
            sample = problem.sample.with_endog(endog.reshape(problem.sample.endog.shape))
            if self.by_score:
                rows = self.auxiliary._aligned(self.auxiliary.score(sample, self.estimate))
                yield column_means(rows), rows
            else:
                influence = self.noise.contributions.of(sample.endog) if with_rows else None
                yield self.auxiliary._one(sample) - self.estimate, influence

    def mean(self, batch: Batch) -> Array:
        return np.mean([control for control, _ in self._controls(batch)], axis=0)

    def _from_contributions(self) -> tuple[Array | None, Array]:
        """Return the joint covariance of the simulated statistics and the controls, and the controls' mean."""
        rows, mean = self._joint_rows()
        # The controls nearly repeat the contributions, which a prewhitening VAR would fit badly.
        return None if rows is None else self.noise.sandwich(rows, replace(self.noise.hac, prewhiten=False)).cov, mean

    def _joint_rows(self) -> tuple[Array | None, Array]:
        evaluator, n_sim = self.evaluator, self.problem.n_sim
        batches = [evaluator.fixed]
        weights: Array = np.ones(n_sim)
        if self.noise.plan.conditional:
            # A contrast of data sets removes the contributions' means given the regressors.
            batches += [Batch((Stream.CONDITIONAL,), 1)] * (n_sim == 1)
            weights = np.arange(max(n_sim, 2)) % 2 - (max(n_sim, 2) // 2) / max(n_sim, 2)
        weights /= np.sqrt(n_sim * weights @ weights)
        sets = (
            pair
            for b in batches
            for pair in zip(evaluator.datasets(self.theta, b), self._controls(b, True), strict=True)
        )
        total: Any = 0.0
        controls = []
        for weight, (endog, (control, control_rows)) in zip(weights, sets, strict=True):
            rows = self.noise.contributions.of(endog)
            if rows is None or control_rows is None or len(rows) != len(control_rows):
                return None, control
            joint = np.concatenate([rows.T, control_rows.T])
            total = joint if len(weights) == 1 else total + weight * joint
            controls.append(control)
        return total.T, np.array(controls[:n_sim]).sum(axis=0) / n_sim

    def _from_replicates(self) -> Array:
        evaluator, scheme = self.evaluator, self.problem.scheme.randomized()
        count = max(60, 10 * len(self.problem.observed))
        rows = [
            np.hstack([evaluator.each(self.theta[None], batch)[0], [control for control, _ in self._controls(batch)]])
            for batch in evaluator.batches(Stream.NOISE, count * scheme.batch, scheme)
        ]
        values = np.concatenate(rows).reshape(count, scheme.batch, -1).mean(axis=1)
        return sample_covariance(usable(values, "the control variate")) * scheme.batch / self.problem.n_sim


def adjust(
    noise: Noise, theta: Array, moments: Array, cov: Array, control_variate: Any, refine: int
) -> tuple[Array, Array]:
    """Return better simulated statistics at `theta` than `moments`, and their covariance in place of `cov`."""
    evaluator, problem = noise.evaluator, noise.problem
    control = Control(noise, theta, control_variate == "unit") if control_variate else None
    if control is not None:
        moments, cov = moments - control.coefficient @ control.own, control.remaining
    if not refine:
        return moments, cov
    # The fresh data sets are drawn and controlled like the fit's own, so all of them count equally.
    scheme = problem.scheme.randomized()
    values = evaluator.fresh(theta, Stream.REFINE, refine, scheme)
    if control is not None:
        batches = evaluator.batches(Stream.REFINE, refine, scheme)
        values = (
            values - np.array([c for batch in batches for c, _ in control._controls(batch)]) @ control.coefficient.T
        )
    units = usable(values.reshape(-1, scheme.batch, len(moments)).mean(axis=1), "refine")
    evaluator.n_failed += refine - len(units) * scheme.batch
    share = problem.n_sim / (problem.n_sim + len(units) * scheme.batch)
    return share * moments + (1 - share) * column_means(units), share * cov
