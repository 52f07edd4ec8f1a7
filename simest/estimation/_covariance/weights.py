"""Weighting matrices, the criterion that they define, and where ``"auto"`` starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import Covariance
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.matrices import square_matrix
from simest.estimation._problem.problem import Problem

RULES = ("auto", "optimal", "model", "diagonal", "identity", "iterated")
GIVEN = "given matrix"
# With more over-identifying moments than this for each observation or group, estimating optimal weights from the
# data raises the variance by over a tenth, and as a rule biases the estimates too.
_MANY_MOMENTS_PER_UNIT = 0.1


@dataclass(frozen=True, eq=False)
class Weights:
    """One of the `RULES`, or a user's matrix W = root' root. `reason` says why ``"auto"`` chose the rule."""

    name: str
    root: Array | None = None
    reason: str = ""

    @classmethod
    def of(cls, weights: object, moment_names: list[str]) -> Weights:
        """Read the argument ``weights=``."""
        if isinstance(weights, str) or weights is None:
            check_choice(weights, "weights", RULES)
            return cls(str(weights))
        matrix = square_matrix(weights, moment_names, "weights")
        return cls(GIVEN, whiten(matrix).matrix @ matrix)

    @property
    def is_optimal(self) -> bool:
        """Whether the weights invert the covariance that the standard errors use."""
        return self.name in ("optimal", "iterated")

    def resolved(self, problem: Problem, noise: Noise, n_free: int) -> Weights:
        """Return the rule with which ``"auto"`` sets out. The fit may still find optimal weights biased."""
        if self.name != "auto":
            return self
        if reason := too_many_moments(problem, noise, n_free):
            return Weights.in_place_of_optimal(problem, reason)
        if len(problem.scales_without_correlations):
            return Weights("optimal", reason="as if the unknown correlations were zero")
        return Weights("optimal", reason="no sign of bias")

    @classmethod
    def in_place_of_optimal(cls, problem: Problem, reason: str) -> Weights:
        """Return sound weights. A function of moments may be deterministic, and then has no covariance of its own."""
        return cls("diagonal" if problem.may_be_deterministic else "model", reason=reason)

    def criterion(self, target: Array, covariance: Covariance, noise: Noise, n_free: int) -> Criterion:
        """Return the criterion of these weights, for statistics with this covariance."""
        whitening = noise.whiten(covariance.total + noise.constants.ridge)
        metric = whitening.matrix
        is_efficient = self.is_optimal or self.name == "model"
        if is_efficient:
            root = metric
        elif self.name == "identity":
            root = np.eye(len(target))
        elif self.name == "diagonal":
            root = np.diag(1 / whitening.sd)
        else:
            assert self.root is not None
            root = self.root
            if len(root) < len(target):
                # Only the moments that a singular matrix weighs can count.
                metric = whiten(root @ covariance.total @ root.T).matrix @ root
        # With as many moments as parameters all weights give one estimate, and the metric gives it most accurately.
        just_identified = len(root) == len(metric) == n_free
        if just_identified:
            root = metric
        return Criterion(target, root, metric, whitening, is_efficient or just_identified)


def too_many_moments(problem: Problem, noise: Noise, n_free: int) -> str:
    """Say so if the data are too few to estimate optimal weights from, and else return no text."""
    if noise.method.name == "simulated" or problem.nobs is None:
        return ""
    n_moments = len(problem.observed) - noise.n_identities
    if n_moments - n_free <= _MANY_MOMENTS_PER_UNIT * problem.n_units:
        return ""
    units = "observations" if problem.n_groups is None else "groups"
    return f"{n_moments} moments are many for {problem.n_units} {units}"
