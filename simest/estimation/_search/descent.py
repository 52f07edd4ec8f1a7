"""One local search: steps on a surrogate of the moments, until a measured Jacobian confirms the minimum."""

from __future__ import annotations

import copy
import math

import numpy as np

from simest.estimation._search.local_model import LocalModel
from simest.estimation._search.minimum import Accuracy, Minimum, Stop
from simest.estimation._search.surrogate import JITTER
from simest.estimation._search.trust_region import Proposal, best_step, gauss_newton_length, last_step
from simest.estimation._store.evaluator import OutOfEvaluations

# In standard errors per parameter: the step that may remain. Nonsmooth moments have no exact minimum.
_TOLERANCE = {Accuracy.SCOUTING: 0.3, Accuracy.ROUGH: 0.3, Accuracy.REPLICATION: 0.05, Accuracy.FULL: 0.01}
_NONSMOOTH_TOLERANCE = 0.2
# A measured Jacobian confirms the minimum if it asks for less than this many times the tolerance.
_SLACK = 2.5
# Smoothness is tested when the steps have become this short, before they drown in any jitter.
_TIME_TO_TEST = 2.0
# The trust region, in typical sizes of the parameters.
_FIRST_RADIUS = 0.5
_LARGEST_RADIUS = 1.5
# It grows after a step that kept this share of its promise, and shrinks after one that kept less than that.
_GOOD_RATIO = 0.7
_POOR_RATIO = 0.1
_EXPAND = 2.5
_SHRINK = 0.5
# A step is idle if it is poor, within the tolerance, or lost in the jitter. This many may follow each other.
_MOST_IDLE_STEPS = 6
# A last step that is below this share of the typical sizes needs no simulation. Longer ones run along a weak direction.
_BLIND_STEP = 3e-3
# A search that stalls makes at most this many fresh starts.
_MOST_FRESH_STARTS = 6
# Jitter can explain this many of its standard deviations between two criteria. A gain of this share is small.
_JITTER_IN_SDS = 4
_SMALL_GAIN = 0.03
# A search is at an edge after this many steps found no solution, although each promised this little of what a long one
# does.
_FAILURES_AT_EDGE = 3
_SHARE_AT_EDGE = 0.05
# A search gives up after this many steps, and this many more for each parameter.
_MOST_STEPS = (150, 30)
_SCOUTING_STEPS = (8, 2)


class Descent:
    """The decisions of one search: which step to try, how far to trust the surrogate, and when to stop."""

    def __init__(self, local: LocalModel) -> None:
        self._local = local
        self._accuracy = local.accuracy
        self._n_free = len(local.point.x)
        self._radius = _FIRST_RADIUS
        self._n_idle_steps = 0
        self._n_failures_nearby = 0
        self._before_fresh_starts: list[LocalModel] = []

    def run(self) -> Minimum:
        try:
            stop = self._iterate()
        except OutOfEvaluations:
            stop = Stop.OUT_OF_EVALUATIONS
        except np.linalg.LinAlgError:
            stop = Stop.OVERFLOW
        return self._local.result(stop)

    def _iterate(self) -> Stop:
        least, per_parameter = _SCOUTING_STEPS if self._accuracy is Accuracy.SCOUTING else _MOST_STEPS
        for _ in range(least + per_parameter * self._n_free):
            proposal = self._propose(self._radius)
            stop = self._try(proposal) if self._is_worth_trying(proposal) else self._conclude(proposal)
            if stop is not None:
                return stop
            self._local.refit()
        return Stop.OUT_OF_STEPS

    @property
    def _tolerance(self) -> float:
        return _NONSMOOTH_TOLERANCE if self._local.nonsmooth else _TOLERANCE[self._accuracy]

    def _propose(self, radius: float) -> Proposal:
        local = self._local
        return best_step(local.surface, local.point, local.surrogate, local.sizes, radius)

    def _is_worth_trying(self, proposal: Proposal) -> bool:
        local = self._local
        if self._n_idle_steps >= _MOST_IDLE_STEPS:
            return False
        if proposal.length >= self._tolerance:
            return True
        # Along a weak direction, a step can gain little and yet move the parameters far.
        is_weak = local.size_of(proposal.step) > _BLIND_STEP and local.misfit > self._tolerance
        return is_weak and self._accuracy is Accuracy.FULL and local.is_smooth() and local.is_measured()

    def _try(self, proposal: Proposal) -> Stop | None:
        """Simulate the step, take it if it gains, and adjust the trust region."""
        local = self._local
        if proposal.gain == 0:
            # A curved inequality can bar every step of this length.
            self._radius *= _SHRINK
            self._n_idle_steps += 1
            return None
        may_have_jitter = not (local.is_tested() or local.is_smooth())
        if may_have_jitter and proposal.length < _TIME_TO_TEST and self._accuracy is not Accuracy.SCOUTING:
            local.test_smoothness(before=proposal.step)
        trial, gain = local.simulate(proposal.step)
        blur = self._blur(proposal)
        is_blurred = max(abs(gain), proposal.gain) < blur
        is_poor = gain <= _POOR_RATIO * proposal.gain
        is_idle = is_blurred or (is_poor and gain > -math.inf) or proposal.length < self._tolerance
        self._n_idle_steps = self._n_idle_steps + 1 if is_idle else 0
        if gain > -blur:
            local.move_to(trial)
        size = local.size_of(proposal.step)
        if is_blurred or gain > _GOOD_RATIO * proposal.gain:
            self._radius = min(max(self._radius, _EXPAND * size), _LARGEST_RADIUS)
        elif is_poor:
            self._radius = _SHRINK * min(size, self._radius)
        return Stop.AT_EDGE if gain == -math.inf and self._is_at_edge(proposal) else None

    def _blur(self, proposal: Proposal) -> float:
        """Return the rise of the criterion that jitter alone may cause. The first-order conditions are more exact."""
        local = self._local
        if not local.nonsmooth or proposal.length == 0:
            return 0.0
        return JITTER / math.sqrt(local.surface.n_sets) * local.misfit * self._squared_standard_error(proposal)

    def _squared_standard_error(self, proposal: Proposal) -> float:
        """Return the fall of the criterion over a last step of one standard error."""
        return proposal.gain / (proposal.length**2 * self._n_free) if proposal.length else 0.0

    def _is_at_edge(self, failed: Proposal) -> bool:
        """Tell whether even short steps lead to where the model has no solution."""
        if failed.length < _SLACK * self._tolerance or failed.gain < _SHARE_AT_EDGE * self._propose(_FIRST_RADIUS).gain:
            self._n_failures_nearby += 1
        return self._n_failures_nearby >= _FAILURES_AT_EDGE

    def _conclude(self, proposal: Proposal) -> Stop | None:
        """No step is worth trying. Learn what a verdict needs, and then give it."""
        local = self._local
        is_short = proposal.length < _SLACK * self._tolerance
        if self._accuracy is Accuracy.SCOUTING and is_short and not proposal.limited:
            return Stop.CONVERGED
        if not local.is_tested():
            local.test_smoothness()
            return None
        if self._accuracy.is_rough and is_short and (local.nonsmooth or not proposal.limited):
            return Stop.CONVERGED
        if not local.is_measured():
            local.measure()
            self._open_trust_region()
            return None
        # The surrogate's curvature could be what halts the search, so the Jacobian alone is asked.
        if gauss_newton_length(local.surface, local.measured_point) < _SLACK * self._tolerance:
            return self._finish()
        return self._after_stalling(self._propose(_FIRST_RADIUS))

    def _open_trust_region(self) -> None:
        self._radius = max(self._radius, _FIRST_RADIUS)
        self._n_idle_steps = 0

    def _after_stalling(self, proposal: Proposal) -> Stop | None:
        """The Jacobian asks for a step that gains nothing. Make fresh starts for as long as they gain."""
        local = self._local
        jitter = _JITTER_IN_SDS * self._blur(proposal)
        negligible = jitter + self._n_free * (_SLACK * self._tolerance) ** 2 * self._squared_standard_error(proposal)
        before = self._before_fresh_starts
        has_stayed = bool(before) and before[-1].value - local.value <= negligible
        # A large misfit magnifies the curvature and any noise in the Jacobian, which then asks for a step at the
        # minimum too.
        if has_stayed and proposal.gain <= negligible + _SMALL_GAIN * local.value:
            if not local.nonsmooth:
                return Stop.CONVERGED
            # The many evaluations from before smooth the jitter better than the few since.
            self._local = before[-1]
            return self._finish()
        if has_stayed and not local.nonsmooth and not local.surface.space.model.is_smooth:
            # Kinks that were too slight for the test of smoothness can still defeat exact derivatives.
            local.take_for_nonsmooth()
            before.clear()
        elif len(before) == _MOST_FRESH_STARTS:
            return Stop.NO_PROGRESS
        else:
            before.append(copy.copy(local))
            local.look_again()
        self._open_trust_region()
        return None

    def _finish(self) -> Stop:
        """Take the step that remains without a simulation, so that the estimate does not lean towards the start."""
        local = self._local
        last = last_step(local.surface, local.point, local.surrogate, local.sizes)
        # Along a curved valley, a long step would miss what it promises.
        is_safe = local.nonsmooth or local.size_of(last.x - local.point.x) < _BLIND_STEP
        if is_safe and local.is_near(last, _SLACK * self._tolerance) and local.has_solution(last):
            local.move_to(last)
        return Stop.CONVERGED
