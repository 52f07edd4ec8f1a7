"""What a descent knows around its point: a surrogate of the moments, their smoothness, and a measured Jacobian."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._search.derivatives.first_look import (
    MOST_GROWTH,
    first_look,
    from_jacobian,
    is_presumed_smooth,
    second_look,
    sizes_at,
)
from simest.estimation._search.derivatives.narrow import is_smooth, narrow_jacobian
from simest.estimation._search.derivatives.wide import LONGEST_MOVE, wide_jacobian
from simest.estimation._search.minimum import Accuracy, Minimum, Point, Stop
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import JITTER, Secants, fit_surrogate
from simest.estimation._search.trust_region import gain_of

# In standard errors per parameter: how far from the point the Jacobian of smooth moments may have been measured.
_JACOBIAN_HOLDS = {Accuracy.REPLICATION: 0.3, Accuracy.FULL: 0.03}
# That of nonsmooth moments may be this much further off with each one that is measured, as their minimum wanders with
# the jitter. It may be that far off in any case if it has changed by less than the last share on the way.
_WIDE_JACOBIAN_HOLDS = 0.45
_HOLDS_IF_LINEAR = 1.5
_LINEAR = 0.1
# An error of the Jacobian moves the estimate in proportion to the misfit, so beyond this one less is allowed.
_SMALL_MISFIT = 3.0
# The test of smoothness is repeated when the moments have moved this many standard errors per parameter.
_TEST_HOLDS = 5.0
# A slope has vanished if a move of the parameter's size changes the moments by less than this many standard errors.
_NO_EFFECT = 1e-8
# As a share of that size.
_AT_BOUND = 1e-3


class LocalModel:
    """The point at which a search stands, and every evaluation that informs its next step."""

    def __init__(self, surface: Surface, start: Minimum, accuracy: Accuracy) -> None:
        self.surface = surface
        self.nonsmooth = start.nonsmooth
        self.accuracy = accuracy
        self._n_wide_jacobians = 0
        self._start = start
        self._steering = surface.for_steering()
        self._smoothness_is_known = start.smoothness_is_known or start.space.model.is_smooth is not None
        self._path = start.path
        self.move_to(start.point.bare())
        self._known = start.exploration or first_look(surface, start)
        self.refit()

    @property
    def value(self) -> float:
        return self.surface.criterion.value(self.point.moments)

    @property
    def misfit(self) -> float:
        return self.surface.criterion.misfit(self.point.moments)

    def size_of(self, step: Array) -> float:
        """Return the length of a step in the parameters' typical sizes."""
        return norm(step / self.sizes)

    def is_near(self, other: Point, tolerance: float) -> bool:
        """Tell whether the moments are within a given number of standard errors per parameter of another point's."""
        apart = self.surface.length(self.point.bare().moments - other.moments)
        return apart < tolerance * math.sqrt(len(other.x))

    def move_to(self, point: Point) -> None:
        self.point = point
        self._path += ((self.surface.space.expand(point.x), point.moments),)
        self.surface.evaluator.show_criterion(self.value)

    def simulate(self, step: Array) -> tuple[Point, float]:
        """Return the point at the end of a step, and the fall of the criterion."""
        trial = self.surface.at(self.point.x + step)
        change = trial.moments - self.point.moments
        self._learn(self.surface.secants(self.point, (trial.x - self.point.x)[None], change[None]))
        if np.isnan(change).any():
            self._known = replace(self._known, failure=trial.x)
        return trial, gain_of(self.surface, self.point, change)

    def has_solution(self, point: Point) -> bool:
        """Tell whether the model is defined at a point nearby. That takes a simulation only if some have failed."""
        evaluator = self.surface.evaluator
        if not evaluator.n_failed:
            return True
        return evaluator.remaining > 0 and bool(np.isfinite(self._steering.at(point.x).moments).all())

    def refit(self) -> None:
        known = self._known
        x = self.point.x
        self.sizes = sizes_at(known, x, self.surface.space)
        jitter = 0.0 if self.is_smooth() else JITTER
        self.surrogate = fit_surrogate(known.secants, x, self.sizes, self.surface.criterion.metric, jitter)
        if known.measured is not None and self.is_measured():
            jacobian = known.measured.jacobian + self.surrogate.jacobian_change(x - known.measured.x)
            self.surrogate = replace(self.surrogate, jacobian=jacobian)

    def look_again(self) -> None:
        """Forget all but a measured Jacobian, and choose the typical sizes anew."""
        if self.nonsmooth:
            known = from_jacobian(self.surface, self.measured_point, self.sizes, MOST_GROWTH * self.sizes)
            self._known = replace(known, measured=self._known.measured, tested=self._known.tested)
        else:
            self._known = second_look(self.surface, self.point, self.sizes)

    def measure(self) -> None:
        """Measure the Jacobian that the verdict and the standard errors rest on."""
        is_full = self.accuracy is Accuracy.FULL
        guess = self.surrogate.jacobian
        if is_full:
            self.surface.evaluator.check_workers_again()
        if self.nonsmooth:
            jacobian, secants = wide_jacobian(self.surface, self.point, self.sizes, guess, precise=is_full)
            self._n_wide_jacobians += 1
        else:
            surface = self.surface.for_standard_errors(self.misfit) if is_full else self._steering
            jacobian, secants = narrow_jacobian(surface, self.point, self.sizes, guess)
        self._learn(secants)
        self._known = replace(self._known, measured=replace(self.point, jacobian=jacobian))

    @property
    def measured_point(self) -> Point:
        """The point, with the Jacobian that was measured last."""
        assert self._known.measured is not None
        return replace(self.point, jacobian=self._known.measured.jacobian)

    def is_measured(self) -> bool:
        """Tell whether the measured Jacobian holds at this point."""
        measured = self._known.measured
        if measured is None:
            return False
        # Along a weak direction the Jacobian can change although the moments do not.
        distance = self.size_of(self.point.bare().x - measured.x)
        if not self.nonsmooth:
            tolerance = _JACOBIAN_HOLDS.get(self.accuracy, _JACOBIAN_HOLDS[Accuracy.FULL])
            return self.is_near(measured, tolerance) and distance < tolerance
        if distance > 2 * LONGEST_MOVE:
            return False
        if self.is_near(measured, _WIDE_JACOBIAN_HOLDS * max(self._n_wide_jacobians, 1)):
            return True
        allowed_drift = _LINEAR / max(self.misfit / _SMALL_MISFIT, 1)
        return self.is_near(measured, _HOLDS_IF_LINEAR) and self._jacobian_drift(measured) < allowed_drift

    def _jacobian_drift(self, measured: Point) -> float:
        """Return the relative change of the Jacobian since it was measured, as the surrogate sees it."""
        metric = self.surface.criterion.metric
        change = metric @ self.surrogate.jacobian_change(self.point.bare().x - measured.x)
        relative = change @ np.linalg.pinv(metric @ measured.jacobian)
        return float(np.linalg.norm(relative)) / math.sqrt(len(measured.x))

    def test_smoothness(self, before: Array | None = None) -> None:
        """Test for jumps and kinks. Workers can simulate the step that this comes `before` in the same round."""
        if before is not None:
            self.surface.expect(self.point.x + before[None])
        nonsmooth = not is_smooth(self._steering, self.point, self.sizes, self.surrogate.jacobian)
        measured = self._known.measured if nonsmooth == self.nonsmooth else None
        self.nonsmooth = nonsmooth
        self._known = replace(self._known, tested=self.point, measured=measured)

    def take_for_nonsmooth(self) -> None:
        self.nonsmooth = True
        self._smoothness_is_known = True
        self._known = replace(self._known, measured=None)

    def is_tested(self) -> bool:
        """Tell whether smoothness is known here. Far from the data, smooth moments can look like steps."""
        tested = self._known.tested
        return self._smoothness_is_known or (tested is not None and self.is_near(tested, _TEST_HOLDS))

    def is_smooth(self) -> bool:
        has_evidence = self._smoothness_is_known or self._known.tested is not None
        return not self.nonsmooth and (has_evidence or is_presumed_smooth(self.surface.space.model))

    def result(self, stop: Stop) -> Minimum:
        jacobian = self.surrogate.jacobian
        if self._known.measured is not None and self.is_measured():
            jacobian = self._known.measured.jacobian
        return replace(
            self._start,
            point=replace(self.point, jacobian=self._without_vanishing_slopes(jacobian)),
            stop=stop,
            nonsmooth=self.nonsmooth,
            smoothness_is_known=self._smoothness_is_known,
            exploration=self._known,
            path=self._path,
        )

    def _without_vanishing_slopes(self, jacobian: Array) -> Array:
        """Drop the slopes of parameters that have run off to where they no longer matter.

        A slope may also vanish at a bound, as that of a standard deviation does, and matter a little way from it.
        """
        space, x = self.surface.space, self.point.x
        has_vanished = self.surface.lengths(jacobian.T) * self.sizes < _NO_EFFECT
        is_at_bound = np.minimum(x - space.lower, space.upper - x) < _AT_BOUND * self.sizes
        return np.where(has_vanished & ~is_at_bound, 0.0, jacobian)

    def _learn(self, secants: Secants) -> None:
        self._known = replace(self._known, secants=self._known.secants.joined(secants))
