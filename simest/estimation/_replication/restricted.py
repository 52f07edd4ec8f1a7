"""The observed data fitted again, with more parameters held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from simest._utils.linalg import norm
from simest._utils.typing import Array
from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.refits import FullRefit
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.samplers import Draw
from simest.estimation._store.evaluator import numerics

# An emulated fit is repeated from its own end at most this many times.
_MOST_ROUNDS = 4


def restricted_and_solved(
    base: Refitter, values: Mapping[str, float], model: EmulatedModel | None
) -> tuple[Refitter, Array]:
    """Return the fit with these values held, and parameters within a standard error of it whose solution is at hand.

    Each solution corrects the emulator's level, so that only its slopes count.
    """
    found = restricted(base, values, model)
    if model is None:
        return found, found.theta
    for _ in range(_MOST_ROUNDS):
        before = found.fit.final
        theta = before.theta
        found = restricted(base, values, model.at(theta))
        after = found.fit.final
        if norm(after.criterion.metric @ after.point.jacobian @ (after.point.x - before.point.x)) < 1:
            break
    return found, theta


def restricted(base: Refitter, values: Mapping[str, float], model: EmulatedModel | None = None) -> Refitter:
    """Return the fit with these values held. With a `model` it is emulated."""
    options = replace(base.options, fixed={**base.options.fixed, **values})
    draw = Draw(base.problem, base.holding(values), base.fit.noise)
    with numerics():
        return replace(base, options=options, fit=FullRefit(base.fit, options, model)(draw, base.evaluator()))
