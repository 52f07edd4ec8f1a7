"""One measure of one output, from its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simest._utils.typing import Array
from simest.montecarlo._measures.definitions import Definition
from simest.montecarlo._measures.figure import Figure, spread_of_maximum
from simest.montecarlo._measures.reader import Draws
from simest.montecarlo._statistics import influence, normal_control, size_correction, tails
from simest.montecarlo._statistics.reduction import check_centred, reduce

_TOO_FEW = "fewer than 2 replications gave a finite value, so there is no estimate"


def _blank(draws: Draws) -> Figure:
    reps = len(draws.numbers)
    return Figure(np.nan, reps, failed=draws.tried - reps, cells=(draws.cell,))


def evaluate(definition: Definition, draws: Draws) -> Figure:
    """Evaluate a measure, with any control and antithetic variates."""
    figure = _blank(draws)
    if figure.reps < 2:
        return replace(figure, problem=_TOO_FEW)
    base = definition.statistic(draws.sample)
    problem = definition.problem(draws.sample)
    if np.isnan(base.value):
        return replace(figure, problem=problem or "the draws do not vary, so there is no estimate")

    for name, control in draws.controls.items():
        check_centred(control, f"The control {name!r}", "Subtract its known expectation.")
    controls = list(draws.controls.values())
    if draws.normal is not None and definition.controls is not None:
        normal_control.check_standard(draws.normal)
        controls += definition.controls(draws.normal, draws.sample)
    partners = [definition.statistic(replace(draws.sample, values=partner)) for partner in draws.partners.values()]
    fit = reduce(base, controls, partners)
    return replace(
        figure,
        value=float(np.clip(fit.value, *definition.limits)),
        terms=draws.terms(fit.influence),
        least_se=base.least_se,
        gain=fit.gain,
        problem=problem,
    )


def small_rejects(values: Array, tail: str | None) -> Array:
    """Turn a statistic that rejects in the given tail so that small values reject, as p-values do."""
    if tail == "upper":
        return -values
    if tail == "absolute":
        return -np.abs(values)
    return values


def corrected_power(draws: Draws, nulls: Sequence[Draws], tail: str | None) -> Figure:
    """Evaluate power at the critical value that keeps the size within the level in every one of the `nulls`."""
    alpha = draws.sample.alpha
    figure = replace(_blank(draws), cells=(draws.cell, *(null.cell for null in nulls)))
    if min(len(each.numbers) for each in (draws, *nulls)) < 2:
        return replace(figure, problem=_TOO_FEW)
    null_values = [small_rejects(null.sample.values, tail) for null in nulls]
    worst = int(np.argmin([size_correction.critical_value(values, alpha) for values in null_values]))
    if tail is None and size_correction.is_rounded(null_values[worst], alpha):
        return replace(figure, problem=size_correction.ROUNDED_PVALUES)

    values = small_rejects(draws.sample.values, tail)
    power, through_critical_value = size_correction.corrected_power(values, null_values[worst], alpha)
    if len(nulls) > 1:
        sizes = []
        for null, under_null in zip(nulls, null_values, strict=True):
            size = influence.share(size_correction.rejections(under_null, null_values[worst], alpha))
            sizes.append(
                replace(_blank(null), value=size.value, terms=null.terms(size.influence), least_se=size.least_se)
            )
        through_critical_value *= spread_of_maximum(sizes, worst)
    figure = replace(
        figure,
        value=power.value,
        terms=draws.terms(power.influence),
        least_se=power.least_se,
        problem=tails.quantile_problem(len(null_values[worst]), alpha),
    )
    return figure.with_terms(nulls[worst].terms(through_critical_value))
