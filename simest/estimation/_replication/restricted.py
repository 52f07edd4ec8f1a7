"""The observed data fitted again, with more parameters held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from simest.estimation._replication.emulated import EmulatedModel
from simest.estimation._replication.refits import FullRefit
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.samplers import Draw
from simest.estimation._store.evaluator import numerics


def restricted(base: Refitter, values: Mapping[str, float], model: EmulatedModel | None = None) -> Refitter:
    """Return the fit with these values held. With a `model` it is emulated."""
    options = replace(base.options, fixed={**base.options.fixed, **values})
    draw = Draw(base.problem, base.holding(values), base.fit.noise)
    with numerics():
        return replace(base, options=options, fit=FullRefit(base.fit, options, model)(draw, base.evaluator()))
