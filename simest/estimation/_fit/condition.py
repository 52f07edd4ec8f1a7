"""The first-order condition G'a = 0 of an estimate, with the weighted misfit a = W r."""

from __future__ import annotations

from dataclasses import dataclass

from simest._utils.typing import Array
from simest.estimation._fit.sandwich import Sandwich


@dataclass(frozen=True)
class FirstOrderCondition:
    sandwich: Sandwich

    @property
    def weights(self) -> Array:
        """W."""
        return self.sandwich.criterion.root.T @ self.sandwich.criterion.root

    @property
    def weighted_misfit(self) -> Array:
        """a."""
        return self.weights @ (self.sandwich.criterion.observed - self.sandwich.point.moments)

    @property
    def weighted_jacobian(self) -> Array:
        """G'W."""
        return self.sandwich.point.jacobian.T @ self.weights

    @property
    def gauss_newton(self) -> Array:
        """G'WG."""
        return self.weighted_jacobian @ self.sandwich.point.jacobian

    @property
    def hessian(self) -> Array:
        """H, which is G'WG unless the fit allows for a misfit."""
        return self.gauss_newton if self.sandwich.hessian is None else self.sandwich.hessian
