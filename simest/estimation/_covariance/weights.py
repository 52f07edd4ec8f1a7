"""Weighting matrices, and the criterion that they define."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simest._utils.linalg import whiten
from simest._utils.typing import Array
from simest._utils.validation import check_choice
from simest.estimation._covariance.parts import Covariance
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.matrices import square_matrix

RULES = ("optimal", "diagonal", "identity", "iterated")
GIVEN = "given matrix"


@dataclass(frozen=True, eq=False)
class Weights:
    """One of the `RULES`, or a user's matrix W = root' root."""

    name: str
    root: Array | None = None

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
        return self.name in ("optimal", "iterated")

    def criterion(self, target: Array, covariance: Covariance, floor: Array, n_free: int) -> Criterion:
        """Return the criterion of these weights, for statistics with this covariance."""
        whitening = whiten(covariance.total, floor)
        metric = whitening.matrix
        if self.root is not None:
            root = self.root
            if len(root) < len(target):
                # Only the moments that a singular matrix weighs can count.
                metric = whiten(root @ covariance.total @ root.T).matrix @ root
        elif self.name == "identity":
            root = np.eye(len(target))
        elif self.name == "diagonal":
            root = np.diag(1 / whitening.sd)
        else:
            root = metric
        # With as many moments as parameters all weights give one estimate, and the metric gives it most accurately.
        just_identified = len(root) == len(metric) == n_free
        if just_identified:
            root = metric
        return Criterion(target, root, metric, whitening, is_efficient=self.is_optimal or just_identified)
