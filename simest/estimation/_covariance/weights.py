"""Weighting matrices, the criterion that they define, and where ``"auto"`` starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simest._utils.blending import blend, ramp
from simest._utils.linalg import covariance_root, whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.estimation._covariance.noise import Noise
from simest.estimation._covariance.parts import Covariance
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.matrices import weighting_matrix
from simest.estimation._problem.problem import Problem

RULES = ("auto", "optimal", "model", "diagonal", "identity", "iterated", "minimax")
GIVEN = "given matrix"
# With a tenth as many over-identifying moments as observations or groups, estimating optimal weights from the data
# raises the variance by a tenth, and as a rule biases the estimates too. They give way over this range.
_MOMENTS_PER_UNIT = (0.07, 0.14)


@dataclass(frozen=True, eq=False)
class Weights:
    """One of the `RULES`, or a user's matrix W = root' root. `reason` says why ``"auto"`` chose the rule.

    Model and diagonal weights may be blended with optimal ones. They then make up this `share` of what W inverts.
    """

    name: str
    root: Array | None = None
    reason: str = ""
    share: float = 1.0

    @classmethod
    def of(cls, weights: object, problem: Problem) -> Weights:
        """Read the argument ``weights=``."""
        if isinstance(weights, str) or weights is None:
            check_choice(weights, "weights", RULES)
            if not problem.has_errors and weights not in ("auto", "identity"):
                raise ValueError(
                    f"weights={weights!r} needs the targets' standard errors. Give se=, or one weight each."
                )
            if weights == "minimax" and not problem.worst_case:
                raise ValueError('weights="minimax" is for Targets whose correlations are unknown. Use "optimal".')
            return cls(str(weights)) if problem.has_errors else cls("identity")
        matrix = weighting_matrix(weights, problem.moment_names, problem.is_dropped, problem.cell_names)
        return cls(GIVEN, covariance_root(matrix))

    def of_matched(self, problem: Problem) -> Weights:
        """Return the weights with zeros for the moments that the problem drops."""
        return self if self.root is None else Weights.of(self.root.T @ self.root, problem)

    @property
    def is_optimal(self) -> bool:
        """Whether the weights invert the covariance that the standard errors use."""
        return self.name in ("optimal", "iterated")

    @property
    def optimal_share(self) -> float:
        """The share of the data's covariance in what W inverts."""
        return 1.0 if self.is_optimal else 1 - self.share

    @property
    def model_share(self) -> float:
        return self.share if self.name == "model" else 0.0

    @property
    def diagonal_share(self) -> float:
        return self.share if self.name == "diagonal" else 0.0

    def __str__(self) -> str:
        if self.share == 1:
            return self.name
        percent = min(max(round(100 * self.share), 1), 99)
        return f"{percent}% {self.name}, {100 - percent}% optimal"

    def resolved(self, problem: Problem, noise: Noise, n_free: int) -> Weights:
        """Return the rule with which ``"auto"`` sets out. The fit may still find optimal weights biased."""
        if self.name == "minimax" and self.root is None:
            return Weights("optimal")
        if self.name != "auto":
            return self
        share, reason = many_moments(problem, noise, n_free)
        if share:
            return Weights.in_place_of_optimal(problem, share, reason)
        return Weights("optimal")

    @classmethod
    def in_place_of_optimal(cls, problem: Problem, share: float, reason: str) -> Weights:
        """Return sound weights. A function of moments may be deterministic, and then has no covariance of its own."""
        return cls("diagonal" if problem.may_be_deterministic else "model", reason=reason, share=share)

    def criterion(self, target: Array, covariance: Covariance, noise: Noise, n_free: int) -> Criterion:
        """Return the criterion of these weights, for statistics with this covariance."""
        inverted = covariance.total + noise.constants.ridge
        whitening = noise.whiten(inverted)
        metric = whitening.matrix
        is_efficient = self.is_optimal or self.name == "model"
        if is_efficient:
            root = metric
        elif self.name == "identity":
            root = np.eye(len(target))[~noise.is_dropped]
        elif self.name == "diagonal":
            root = np.diag(1 / whitening.sd)[~noise.is_dropped]
            if self.share < 1:
                blended = blend(inverted, np.diag(inverted.diagonal()), self.share)
                root = whiten(blended, noise.floor_if_matched).matrix
        else:
            assert self.root is not None
            root = self.root
            if len(root) < noise.n_matched:
                # Only the moments that a singular matrix weighs can count.
                metric = whiten(root @ covariance.total @ root.T).matrix @ root
        # With as many moments as parameters all weights give one estimate, and the metric gives it most accurately.
        just_identified = len(root) == len(metric) == n_free
        if just_identified:
            root = metric
        return Criterion(target, root, metric, whitening, is_efficient or just_identified)


def many_moments(problem: Problem, noise: Noise, n_free: int) -> tuple[float, str]:
    """Return how far the data are too few to estimate optimal weights from, from 0 to 1, and that in words."""
    if noise.method.name == "simulated" or problem.nobs is None:
        return 0.0, ""
    n_moments = noise.n_matched - noise.n_identities
    units = "observations" if problem.n_groups is None else "groups"
    share = ramp((n_moments - n_free) / problem.n_units, _MOMENTS_PER_UNIT)
    return share, f"{n_moments} moments are many for {problem.n_units} {units}"
