"""One local search: steps on a surrogate of the moments, until a measured Jacobian confirms the minimum."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simest.estimation._problem.evaluator import OutOfEvaluations
from simest.estimation._search.coordinates import in_model_coordinates
from simest.estimation._search.derivatives.wide import LONGEST_MOVE
from simest.estimation._search.local_model import LocalModel
from simest.estimation._search.minimum import Accuracy, Minimum, Objective, Stop
from simest.estimation._search.surface import Surface
from simest.estimation._search.surrogate import JITTER
from simest.estimation._search.trust_region import LAST_RADIUS, Proposal, best_step, downhill_steps, last_step

# In standard errors per parameter: the step that may remain. Nonsmooth moments have no exact minimum.
_TOLERANCE = {Accuracy.SCOUTING: 0.3, Accuracy.ROUGH: 0.3, Accuracy.REPLICATION: 0.05, Accuracy.FULL: 0.01}
_NONSMOOTH_TOLERANCE = 0.2
# Steps that are shorter than this drown in any jitter, so it is time to test for it, or to measure across it.
_RESOLUTION = 0.5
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
            return Descent(LocalModel(surface, start, accuracy), accuracy).run()
        except np.linalg.LinAlgError:
            # Not even the first slopes are finite.
            no_slopes = np.zeros((len(start.point.moments), len(start.point.x)))
            return replace(start, point=replace(start.point, jacobian=no_slopes), stop=Stop.OVERFLOW, exploration=None)

    return in_model_coordinates(method, objective, start)


def _approached(surface: Surface, few: Surface, start: Minimum) -> Minimum:
    """In a very large sample, come near the minimum with a `few` of the data sets."""
    local = LocalModel(few, replace(start, point=few.at(start.point.x)), Accuracy.ROUGH)
    near = Descent(local, Accuracy.ROUGH).run()
    point = surface.at(near.point.x)
    return replace(near, point=point) if np.isfinite(point.moments).all() else start


class Descent:
    """The decisions of one search: which step to try, how far to trust the surrogate, and when to stop."""

    def __init__(self, local: LocalModel, accuracy: Accuracy) -> None:
        self._local = local
        self._accuracy = accuracy
        self._n_free = len(local.point.x)
        self._radius = _FIRST_RADIUS
        self._is_pressing = False
        self._short_gains: list[float] = []
        self._n_poor_steps = 0
        self._n_blurred_steps = 0
        self._n_weak_steps = 0
        self._n_second_looks = 0

    def run(self) -> Minimum:
        local = self._local
        least, per_parameter = _SCOUTING_STEPS if self._accuracy is Accuracy.SCOUTING else _MOST_STEPS
        try:
            for _ in range(least + per_parameter * self._n_free):
                if stop := self._iterate():
                    return local.result(stop)
                local.refit()
        except OutOfEvaluations:
            return local.result(Stop.OUT_OF_EVALUATIONS)
        except np.linalg.LinAlgError:
            return local.result(Stop.OVERFLOW)
        return local.result(Stop.OUT_OF_STEPS)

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
        if not self._local.is_tested():
            self._local.test_smoothness()
            return None
        if self._local.nonsmooth:
            return self._conclude_nonsmooth(proposal)
        return self._conclude_smooth(proposal)

    def _propose(self, radius: float) -> Proposal:
        local = self._local
        return best_step(local.surface, local.point, local.surrogate, local.sizes, radius, self._is_pressing)

    def _shortest_step(self) -> float:
        local = self._local
        if local.is_smooth():
            return _TOLERANCE[self._accuracy]
        if local.nonsmooth and (self._accuracy.is_rough or local.is_measured()):
            return _NONSMOOTH_TOLERANCE
        return _RESOLUTION

    def _try(self, proposal: Proposal) -> bool:
        """Simulate the step, take it if it gains, and adjust the trust region. Tell whether it was taken."""
        local = self._local
        if proposal.gain == 0:
            # A curved inequality can bar every step of this length.
            self._radius *= _SHRINK
            return False
        trial, gain = local.simulate(proposal.step)
        blur = self._blur(proposal)
        is_taken = gain > -blur
        if is_taken:
            local.move_to(trial)
        is_short_failure = not is_taken and proposal.length < _RESOLUTION
        is_blurred = local.nonsmooth and (is_short_failure or max(gain, proposal.gain) < blur)
        self._n_blurred_steps = self._n_blurred_steps + 1 if is_blurred else 0
        is_good = (is_blurred and is_taken) or gain > _GOOD_RATIO * proposal.gain
        self._is_pressing = is_good and proposal.held
        if is_good:
            self._radius = min(max(self._radius, _EXPAND * local.size_of(proposal.step)), _LARGEST_RADIUS)
            self._n_poor_steps = 0
        elif gain <= _POOR_RATIO * proposal.gain:
            self._retreat(proposal, was_defined=gain > -math.inf)
        return is_taken

    def _retreat(self, proposal: Proposal, was_defined: bool) -> None:
        """After a poor step, improve the slopes or shrink the trust region."""
        local = self._local
        self._n_poor_steps += 1
        is_near_the_end = proposal.length < _RESOLUTION and not proposal.limited and not self._accuracy.is_rough
        if is_near_the_end and local.is_smooth() and not local.was_ever_measured():
            # The Jacobian has to be measured soon in any case, and it may well be what misled.
            local.measure()
            return
        radius = min(local.size_of(proposal.step), self._radius)
        has_new_slope = was_defined and local.refresh_slope(_SHRINK * radius)
        self._radius = radius * (_SHRINK_WITH_NEW_SLOPE if has_new_slope else _SHRINK)

    def _blur(self, proposal: Proposal) -> float:
        """Return the rise of the criterion that jitter alone may cause. The first-order conditions are more exact."""
        local = self._local
        if not local.nonsmooth or proposal.length == 0:
            return 0.0
        squared_standard_error = proposal.gain / (proposal.length**2 * self._n_free)
        return JITTER / math.sqrt(local.surface.n_sets) * local.misfit * squared_standard_error

    def _looks_again(self) -> bool:
        """After several poor steps, check for jitter, and then the typical sizes and the slopes. Tell if it did."""
        if self._radius > _SUSPECT:
            return False
        if not self._local.is_tested():
            self._local.test_smoothness()
            return True
        if self._radius > _COLLAPSED or self._n_second_looks == _MOST_SECOND_LOOKS:
            return False
        self._local.look_again()
        self._n_second_looks += 1
        self._set_out_anew()
        return True

    def _set_out_anew(self) -> None:
        self._radius = _FIRST_RADIUS
        self._n_poor_steps = 0

    def _conclude_smooth(self, proposal: Proposal) -> Stop | None:
        local = self._local
        if proposal.limited and not self._is_crawling(proposal):
            self._try(proposal)
            return None
        if self._accuracy.is_rough:
            return Stop.CONVERGED
        if not local.is_measured():
            local.measure()
            return None
        if self._descends_further():
            return None
        if proposal.limited:
            return self._verdict_on_crawl()
        if local.size_of(proposal.step) > _BLIND_STEP and self._accuracy is Accuracy.FULL:
            return None if self._follows_weak_direction(proposal) else Stop.CONVERGED
        return self._finish()

    def _is_crawling(self, proposal: Proposal) -> bool:
        """Tell whether short steps, which the trust region held back, have ceased to add up to anything."""
        self._short_gains.append(proposal.length**2)
        if self._radius < _SMALLEST_RADIUS or self._local.misfit < self._shortest_step():
            return True
        recent = self._short_gains[-_CRAWL:]
        return len(recent) == _CRAWL and sum(recent) < self._shortest_step() ** 2

    def _descends_further(self) -> bool:
        """Check by simulations that it is true curvature, and no error of the surrogate, that halts the search."""
        local = self._local
        allowed = _SLACK * self._shortest_step() * math.sqrt(self._n_free)
        if local.misfit < allowed:
            return False
        jacobian = local.surrogate.jacobian
        for whole in downhill_steps(local.surface, replace(local.point, jacobian=jacobian), allowed):
            # If the criterion is no lower this far along, no point before gains more than the tolerance allows.
            part = 2 * (allowed / local.surface.length(jacobian @ whole)) ** 2
            step = whole * min(part, LONGEST_MOVE / local.size_of(whole), 1.0)
            trial, gain = local.simulate(step)
            if gain > 0:
                local.move_to(trial)
                self._radius = max(self._radius, _EXPAND * local.size_of(step))
                self._short_gains.clear()
                return True
        return False

    def _verdict_on_crawl(self) -> Stop | None:
        """Judge a point from which no step gains: a minimum, unless the surrogate expects much from a longer one."""
        if self._propose(_SUSPECT).length < _NONSMOOTH_TOLERANCE:
            return Stop.CONVERGED
        if self._local.surface.space.model.is_smooth:
            return Stop.NO_PROGRESS
        # Kinks that were too slight for the test of smoothness can still defeat exact derivatives.
        self._local.take_for_nonsmooth()
        self._set_out_anew()
        return None

    def _conclude_nonsmooth(self, proposal: Proposal) -> Stop | None:
        local = self._local
        if self._accuracy.is_rough:
            return Stop.CONVERGED
        if proposal.limited:
            proposal = self._propose(LONGEST_MOVE)
        # Jitter can make every step fail. A gain that it would hide anyway is no reason to go on.
        if local.is_measured() and proposal.length < _RESOLUTION:
            is_weak = local.size_of(proposal.step) > LAST_RADIUS and proposal.length > _NONSMOOTH_TOLERANCE / 2
            return None if is_weak and self._follows_weak_direction(proposal) else self._finish()
        if local.is_measured() and self._has_ceased_to_fall(proposal):
            return Stop.CONVERGED
        if len(local.values_when_measured) == _MOST_WIDE_JACOBIANS:
            return Stop.NO_PROGRESS
        local.measure()
        self._n_blurred_steps = 0
        self._radius = max(self._radius, LONGEST_MOVE)
        return None

    def _has_ceased_to_fall(self, proposal: Proposal) -> bool:
        """Tell whether steps from two measured Jacobians gained no more than jitter would, and little is promised.

        A large misfit magnifies the noise of a Jacobian, which then asks for a step at the minimum too.
        """
        local = self._local
        if len(local.values_when_measured) < 2:
            return False
        jitter = _BLURS * self._blur(proposal)
        has_stayed = abs(local.values_when_measured[-2] - local.value) < jitter
        return has_stayed and proposal.gain < jitter + _LITTLE * local.value

    def _follows_weak_direction(self, proposal: Proposal) -> bool:
        """Try a step that gains little but moves the parameters far. Tell whether it was taken."""
        self._n_weak_steps += 1
        return self._n_weak_steps <= _MOST_WEAK_STEPS and self._try(proposal)

    def _finish(self) -> Stop:
        """Take the step that remains without a simulation, so that the estimate does not lean towards the start."""
        local = self._local
        last = last_step(local.surface, local.point, local.surrogate, local.sizes)
        if local.is_near(last, _SLACK * self._shortest_step()):
            local.move_to(last)
        return Stop.CONVERGED


def remaining_step(local: LocalModel) -> float:
    """Measure the Jacobian, and return the length of the step that remains, in standard errors per parameter."""
    if not local.is_tested():
        local.test_smoothness()
    local.measure()
    local.refit()
    return best_step(local.surface, local.point, local.surrogate, local.sizes, _LARGEST_RADIUS, False).length
