"""One local search: steps on a surrogate of the moments, until a measured Jacobian confirms the minimum."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._problem.evaluator import OutOfEvaluations
from simest.estimation._search.coordinates import in_model_coordinates
from simest.estimation._search.differences import is_smooth, narrow_jacobian, narrow_moves
from simest.estimation._search.first_look import first_look, is_presumed_smooth, second_look, sizes_at
from simest.estimation._search.minimum import Exploration, Minimum, Objective, Point, Stop
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import JITTER, Secants, fit_surrogate
from simest.estimation._search.trust_region import LAST_RADIUS, Proposal, best_step, downhill_steps, gain_of, last_step
from simest.estimation._search.wide_differences import LONGEST_MOVE, wide_jacobian, wide_moves


class Accuracy(enum.Enum):
    """How exactly a minimum is wanted."""

    SCOUTING = "a few steps, to see whether a start is promising"
    ROUGH = "a point to go on from, with the surrogate's Jacobian"
    REPLICATION = "one of many estimates, with a Jacobian from the data sets at hand"
    FULL = "an estimate with its standard errors"

    @property
    def is_rough(self) -> bool:
        return self in (Accuracy.SCOUTING, Accuracy.ROUGH)


@dataclass(frozen=True)
class _Tolerances:
    """In standard errors per parameter: the step that may remain, and how far off the Jacobian may be measured."""

    step: float
    jacobian: float


_SMOOTH = {
    Accuracy.SCOUTING: _Tolerances(0.3, math.inf),
    Accuracy.ROUGH: _Tolerances(0.3, math.inf),
    Accuracy.REPLICATION: _Tolerances(0.05, 0.3),
    Accuracy.FULL: _Tolerances(0.01, 0.03),
}
# Nonsmooth moments have no exact minimum. Their Jacobian may be further off with each one that is measured, since
# the end of the search wanders with the jitter.
_NONSMOOTH = _Tolerances(0.2, 0.45)
# It may be this far off if it has changed by less than that share on the way.
_FAR_IF_LINEAR = 1.5
_LINEAR = 0.1
# Steps that are shorter than this drown in any jitter, so it is time to test for it, or to measure across it.
_RESOLUTION = 0.5
# The test of smoothness is repeated when the moments have moved so many standard errors per parameter.
_TEST_HOLDS = 5.0
# The trust region, in typical sizes of the parameters.
_FIRST_RADIUS = 0.5
_LARGEST_RADIUS = 1.5
_SMALLEST_RADIUS = 1e-9
# It grows after a step that kept this share of its promise, and shrinks after one that kept less than that.
_GOOD_RATIO = 0.7
_POOR_RATIO = 0.1
_EXPAND = 2.5
_SHRINK = 0.5
_SHRINK_WITH_NEW_SLOPE = 0.8
# After so many poor steps with no good one between, a trust region this small hints at jitter, and one that small has
# collapsed.
_MOST_POOR_STEPS = 3
_SUSPECT = 0.1
_COLLAPSED = 0.01
_MOST_SECOND_LOOKS = 3
# A last step that is below this share of the typical sizes needs no simulation. Longer ones run along a weak
# direction, and are followed so many times.
_BLIND_STEP = 3e-3
_MOST_WEAK_STEPS = 4
# The search is crawling if so many short steps in a row gained less than one that is just within the tolerance.
_CRAWL = 10
_MOST_WIDE_JACOBIANS = 5
# After so many steps in a row whose gain is lost in the jitter, only a measured Jacobian can tell more.
_MOST_BLURRED_STEPS = 3
# Jitter can explain a difference of so many blurs between two criteria. A promise of this share of one is little.
_BLURS = 4
_LITTLE = 0.03
# A simulation checks any step that the Jacobian alone puts at this many times the tolerance.
_SLACK = 3
# A search gives up after so many steps, and so many more for each parameter.
_MOST_STEPS = (150, 30)
_SCOUTING_STEPS = (8, 2)


def descend(objective: Objective, start: Minimum, accuracy: Accuracy) -> Minimum:
    """Search from `start` until the minimum is confirmed, or for a reason that the result names."""

    def method(surface: Surface, start: Minimum) -> Minimum:
        few = surface.for_standard_errors(misfit=0.0)
        try:
            if start.point.jacobian is None and 2 * few.n_sets <= surface.n_sets:
                start = _approached(surface, few, start)
            return Descent(surface, start, accuracy).run()
        except np.linalg.LinAlgError:
            # Not even the first slopes are finite.
            no_slopes = np.zeros((len(start.point.moments), len(start.point.x)))
            return replace(start, point=replace(start.point, jacobian=no_slopes), stop=Stop.OVERFLOW, exploration=None)

    return in_model_coordinates(method, objective, start)


def _approached(surface: Surface, few: Surface, start: Minimum) -> Minimum:
    """In a very large sample, come near the minimum with a `few` of the data sets."""
    near = Descent(few, replace(start, point=few.at(start.point.x)), Accuracy.ROUGH).run()
    point = surface.at(near.point.x)
    return replace(near, point=point) if np.isfinite(point.moments).all() else start


class Descent:
    """The state of one search."""

    def __init__(self, surface: Surface, start: Minimum, accuracy: Accuracy, may_move: bool = True) -> None:
        self._surface = surface
        self._start = start
        self._accuracy = accuracy
        self._path = list(start.path)
        self._move_to(start.point.bare())
        self._nonsmooth = start.nonsmooth
        self._smoothness_is_known = start.smoothness_is_known or start.space.model.is_smooth is not None
        self._radius = _FIRST_RADIUS
        self._short_gains: list[float] = []
        self._steering = surface.for_steering()
        self._is_pressing = False
        self._n_poor_steps = 0
        self._n_second_looks = 0
        self._n_weak_steps = 0
        self._n_blurred_steps = 0
        self._values_when_measured: list[float] = []
        self._known = start.exploration or self._first_look(may_move)
        self._refit()

    def run(self) -> Minimum:
        least, per_parameter = _SCOUTING_STEPS if self._accuracy is Accuracy.SCOUTING else _MOST_STEPS
        try:
            for _ in range(least + per_parameter * len(self._sizes)):
                if stop := self._iterate():
                    return self.result(stop)
                self._refit()
        except OutOfEvaluations:
            return self.result(Stop.OUT_OF_EVALUATIONS)
        except np.linalg.LinAlgError:
            return self.result(Stop.OVERFLOW)
        return self.result(Stop.OUT_OF_STEPS)

    def remaining_step(self) -> float | None:
        """Measure the Jacobian, and return the length of the step that remains, or None for want of evaluations."""
        try:
            if not self._is_tested():
                self._test_smoothness()
            self._measure()
        except OutOfEvaluations:
            return None
        self._refit()
        return self._propose(_LARGEST_RADIUS).length

    def result(self, stop: Stop) -> Minimum:
        jacobian = self._surrogate.jacobian
        if self._known.measured is not None and self._is_measured():
            jacobian = self._known.measured.jacobian
        return replace(
            self._start,
            point=replace(self._point, jacobian=jacobian),
            stop=stop,
            nonsmooth=self._nonsmooth,
            smoothness_is_known=self._smoothness_is_known,
            exploration=self._known,
            path=tuple(self._path),
        )

    def _iterate(self) -> Stop | None:
        """Take a step, or learn what is needed to judge a step that is too short to take."""
        if self._n_poor_steps >= _MOST_POOR_STEPS and self._looks_again():
            return None
        proposal = self._propose(self._radius)
        if proposal.length >= self._shortest_step() and self._n_blurred_steps < _MOST_BLURRED_STEPS:
            self._short_gains.clear()
            self._try(proposal)
            return None
        if self._accuracy is Accuracy.SCOUTING and not proposal.limited:
            return Stop.CONVERGED
        if not self._is_tested():
            self._test_smoothness()
            return None
        if self._nonsmooth:
            return self._conclude_nonsmooth(proposal)
        return self._conclude_smooth(proposal)

    def _looks_again(self) -> bool:
        """After several poor steps, suspect jitter, and then the typical sizes and the slopes. Tell if any was."""
        if self._radius > _SUSPECT:
            return False
        if not self._is_tested():
            self._test_smoothness()
            return True
        if self._radius > _COLLAPSED or self._n_second_looks == _MOST_SECOND_LOOKS:
            return False
        if self._nonsmooth:
            self._learn(wide_jacobian(self._surface, self._point, self._sizes, self._surrogate.jacobian, False)[1])
        else:
            self._known = second_look(self._surface, self._point, self._sizes)
        # The few data sets may be what misled.
        self._steering = self._surface
        self._radius = _FIRST_RADIUS
        self._n_poor_steps = 0
        self._n_second_looks += 1
        return True

    def _shortest_step(self) -> float:
        if self._is_smooth():
            return _SMOOTH[self._accuracy].step
        if self._nonsmooth and (self._accuracy.is_rough or self._is_measured()):
            return _NONSMOOTH.step
        return _RESOLUTION

    def _conclude_smooth(self, proposal: Proposal) -> Stop | None:
        if proposal.limited and not self._is_crawling(proposal):
            self._try(proposal)
            return None
        if self._accuracy.is_rough:
            return Stop.CONVERGED
        if not self._is_measured():
            self._measure()
            return None
        if self._descends_further():
            return None
        if proposal.limited:
            return self._verdict_on_crawl()
        if norm(proposal.step / self._sizes) > _BLIND_STEP and self._accuracy is Accuracy.FULL:
            return None if self._follows_weak_direction(proposal) else Stop.CONVERGED
        return self._finish()

    def _follows_weak_direction(self, proposal: Proposal) -> bool:
        """Try a step that gains little but moves the parameters far. Tell whether it was taken."""
        self._n_weak_steps += 1
        return self._n_weak_steps <= _MOST_WEAK_STEPS and self._try(proposal)

    def _finish(self) -> Stop:
        """Take the step that remains without a simulation, so that the estimate does not lean towards the start."""
        last = last_step(self._surface, self._point, self._surrogate, self._sizes)
        if self._is_near(last, _SLACK * self._shortest_step()):
            self._move_to(last)
        return Stop.CONVERGED

    def _is_crawling(self, proposal: Proposal) -> bool:
        """Tell whether short steps, which the trust region held back, have ceased to add up to anything."""
        self._short_gains.append(proposal.length**2)
        if self._radius < _SMALLEST_RADIUS or self._misfit() < self._shortest_step():
            return True
        recent = self._short_gains[-_CRAWL:]
        return len(recent) == _CRAWL and sum(recent) < self._shortest_step() ** 2

    def _descends_further(self) -> bool:
        """Check by simulations that it is true curvature, and no error of the surrogate, that halts the search."""
        allowed = _SLACK * self._shortest_step() * math.sqrt(len(self._sizes))
        if self._misfit() < allowed:
            return False
        jacobian = self._surrogate.jacobian
        for step in downhill_steps(self._surface, replace(self._point, jacobian=jacobian), allowed):
            # If the criterion is no lower this far along, no point before gains more than the tolerance allows.
            length = self._surface.length(jacobian @ step)
            step = step * min(2 * (allowed / length) ** 2, LONGEST_MOVE / norm(step / self._sizes), 1.0)
            trial, gain = self._simulate(step)
            if gain > 0:
                self._move_to(trial)
                self._radius = max(self._radius, _EXPAND * norm(step / self._sizes))
                self._short_gains.clear()
                return True
        return False

    def _verdict_on_crawl(self) -> Stop | None:
        """Judge a point from which no step gains: a minimum, unless the surrogate expects much from a longer one."""
        if self._propose(_FIRST_RADIUS / 5).length < _NONSMOOTH.step:
            return Stop.CONVERGED
        if self._surface.space.model.is_smooth:
            return Stop.NO_PROGRESS
        # Kinks that were too slight for the test of smoothness can still defeat exact derivatives.
        self._nonsmooth = True
        self._smoothness_is_known = True
        self._known = replace(self._known, measured=None)
        self._radius = _FIRST_RADIUS
        self._n_poor_steps = 0
        return None

    def _conclude_nonsmooth(self, proposal: Proposal) -> Stop | None:
        if self._accuracy.is_rough:
            return Stop.CONVERGED
        # Jitter can make every step fail. A gain that it would hide anyway is no reason to go on.
        if proposal.limited:
            proposal = self._propose(LONGEST_MOVE)
        if self._is_measured() and proposal.length < _RESOLUTION:
            is_weak = norm(proposal.step / self._sizes) > LAST_RADIUS and proposal.length > _NONSMOOTH.step / 2
            return None if is_weak and self._follows_weak_direction(proposal) else self._finish()
        if self._is_measured() and self._has_ceased_to_fall(proposal):
            return Stop.CONVERGED
        if len(self._values_when_measured) == _MOST_WIDE_JACOBIANS:
            return Stop.NO_PROGRESS
        self._values_when_measured.append(self._value())
        self._n_blurred_steps = 0
        self._measure()
        self._radius = max(self._radius, LONGEST_MOVE)
        return None

    def _has_ceased_to_fall(self, proposal: Proposal) -> bool:
        """Tell whether steps from two measured Jacobians gained no more than jitter would, and little is promised.

        A large misfit magnifies the noise of a Jacobian, which then asks for a step at the minimum too.
        """
        if len(self._values_when_measured) < 2:
            return False
        value = self._value()
        jitter = _BLURS * self._blur(proposal)
        return abs(self._values_when_measured[-2] - value) < jitter and proposal.gain < jitter + _LITTLE * value

    def _try(self, proposal: Proposal) -> bool:
        """Simulate the step, take it if it gains, and adjust the trust region. Tell whether it was taken."""
        if proposal.gain == 0:
            # A curved inequality can bar every step of this length.
            self._radius *= _SHRINK
            return False
        trial, gain = self._simulate(proposal.step)
        blur = self._blur(proposal)
        is_taken = gain > -blur
        if is_taken:
            self._move_to(trial)
        size = norm(proposal.step / self._sizes)
        is_short_failure = self._nonsmooth and not is_taken and proposal.length < _RESOLUTION
        is_blurred = is_short_failure or (self._nonsmooth and max(gain, proposal.gain) < blur)
        self._n_blurred_steps = self._n_blurred_steps + 1 if is_blurred else 0
        is_good = (is_blurred and is_taken) or gain > _GOOD_RATIO * proposal.gain
        self._is_pressing = is_good and proposal.held
        if is_good:
            self._radius = min(max(self._radius, _EXPAND * size), _LARGEST_RADIUS)
            self._n_poor_steps = 0
        elif gain <= _POOR_RATIO * proposal.gain:
            self._n_poor_steps += 1
            if self._is_near_the_end(proposal):
                # The Jacobian has to be measured soon in any case, and it may well be what misled.
                self._measure()
                return is_taken
            radius = min(size, self._radius)
            has_new_slope = gain > -math.inf and self._refresh_slope(_SHRINK * radius)
            self._radius = radius * (_SHRINK_WITH_NEW_SLOPE if has_new_slope else _SHRINK)
        return is_taken

    def _is_near_the_end(self, proposal: Proposal) -> bool:
        if self._accuracy.is_rough or not self._is_smooth() or self._known.measured is not None:
            return False
        return proposal.length < _RESOLUTION and not proposal.limited

    def _blur(self, proposal: Proposal) -> float:
        """Return the rise of the criterion that jitter alone may cause. The first-order conditions are more exact."""
        if not self._nonsmooth or proposal.length == 0:
            return 0.0
        squared_standard_error = proposal.gain / (proposal.length**2 * len(self._sizes))
        return JITTER / math.sqrt(self._surface.n_sets) * self._misfit() * squared_standard_error

    def _simulate(self, step: Array) -> tuple[Point, float]:
        trial = self._surface.at(self._point.x + step)
        change = trial.moments - self._point.moments
        self._learn(self._surface.secants(self._point, (trial.x - self._point.x)[None], change[None]))
        return trial, gain_of(self._surface, self._point, change)

    def _refresh_slope(self, radius: float) -> bool:
        """Measure the slope that is least certain, if it is less so than a step of `radius` could bear."""
        self._refit()
        surrogate = self._surrogate
        if surrogate.uncertainty[-1] <= radius:
            return False
        scaled = narrow_moves if self._is_smooth() else wide_moves
        surface = self._steering
        moves = surface.with_room(
            self._point.x, scaled(surface, self._point, surrogate.directions[-1:], surrogate.jacobian)
        )
        self._learn(surface.secants(self._point, moves, surface.changes(self._point, moves)))
        return True

    def _measure(self) -> None:
        """Measure the Jacobian that the verdict and the standard errors rest on."""
        is_full = self._accuracy is Accuracy.FULL
        guess = self._surrogate.jacobian
        if self._nonsmooth:
            jacobian, secants = wide_jacobian(self._surface, self._point, self._sizes, guess, precise=is_full)
        else:
            surface = self._surface.for_standard_errors(self._misfit()) if is_full else self._steering
            jacobian, secants = narrow_jacobian(surface, self._point, self._sizes, guess)
        self._learn(secants)
        self._known = replace(self._known, measured=replace(self._point, jacobian=jacobian))

    def _is_measured(self) -> bool:
        measured = self._known.measured
        if measured is None:
            return False
        # Along a weak direction the Jacobian can change although the moments do not.
        distance = norm((self._point.bare().x - measured.x) / self._sizes)
        if self._nonsmooth:
            if distance > 2 * LONGEST_MOVE:
                return False
            if self._is_near(measured, _NONSMOOTH.jacobian * max(len(self._values_when_measured), 1)):
                return True
            return self._is_near(measured, _FAR_IF_LINEAR) and self._jacobian_drift(measured) < _LINEAR
        tolerance = _SMOOTH[self._accuracy].jacobian
        return self._is_near(measured, tolerance) and distance < tolerance

    def _jacobian_drift(self, measured: Point) -> float:
        """Return the relative change of the Jacobian since it was measured, as the surrogate sees it."""
        metric = self._surface.criterion.metric
        change = metric @ self._surrogate.jacobian_change(self._point.bare().x - measured.x)
        relative = change @ np.linalg.pinv(metric @ measured.jacobian)
        return np.linalg.norm(relative) / math.sqrt(len(measured.x))

    def _test_smoothness(self) -> None:
        nonsmooth = not is_smooth(self._steering, self._point, self._sizes, self._surrogate.jacobian)
        measured = self._known.measured if nonsmooth == self._nonsmooth else None
        self._nonsmooth = nonsmooth
        self._known = replace(self._known, tested=self._point, measured=measured)

    def _is_tested(self) -> bool:
        """Tell whether smoothness is known here. Far from the data, smooth moments can look like steps."""
        tested = self._known.tested
        return self._smoothness_is_known or (tested is not None and self._is_near(tested, _TEST_HOLDS))

    def _is_smooth(self) -> bool:
        has_evidence = self._smoothness_is_known or self._known.tested is not None
        return not self._nonsmooth and (has_evidence or is_presumed_smooth(self._surface.space.model))

    def _is_near(self, other: Point, tolerance: float) -> bool:
        apart = self._surface.length(self._point.bare().moments - other.moments)
        return apart < tolerance * math.sqrt(len(other.x))

    def _first_look(self, may_move: bool) -> Exploration:
        exploration, better = first_look(self._surface, self._start)
        if better is not None and may_move:
            self._move_to(better)
        return exploration

    def _refit(self) -> None:
        known = self._known
        x = self._point.x
        self._sizes = sizes_at(known, x, self._surface.space)
        jitter = 0.0 if self._is_smooth() else JITTER
        self._surrogate = fit_surrogate(known.secants, x, self._sizes, self._surface.criterion.metric, jitter)
        if known.measured is not None and self._is_measured():
            jacobian = known.measured.jacobian + self._surrogate.jacobian_change(x - known.measured.x)
            self._surrogate = replace(self._surrogate, jacobian=jacobian)

    def _propose(self, radius: float) -> Proposal:
        return best_step(self._surface, self._point, self._surrogate, self._sizes, radius, self._is_pressing)

    def _learn(self, secants: Secants) -> None:
        self._known = replace(self._known, secants=self._known.secants.joined(secants))

    def _value(self) -> float:
        return self._surface.criterion.value(self._point.moments)

    def _misfit(self) -> float:
        return self._surface.criterion.misfit(self._point.moments)

    def _move_to(self, point: Point) -> None:
        self._point = point
        self._path.append((self._surface.space.expand(point.x), point.moments))
        self._surface.evaluator.show_criterion(self._value())
