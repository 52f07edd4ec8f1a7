"""The observed data fitted again with other moments, weights or held values, from the estimate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simest._utils.aliases import resolve
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_names
from simest.estimation._covariance.weights import Weights
from simest.estimation._fit.fit import Estimated, Fit
from simest.estimation._fit.options import Options
from simest.estimation._fit.recording import build_record
from simest.estimation._fit.start import starting_space
from simest.estimation._fit.steps import weighted_criterion
from simest.estimation._problem.space import ParameterSpace
from simest.estimation._replication.refitter import Refitter
from simest.estimation._replication.reported_fit import reported_fit
from simest.estimation._report.record import Record
from simest.estimation._search.minimum import Minimum
from simest.estimation._store.evaluator import Evaluator
from simest.models.parameters import check_within, named_values

BASELINE = "baseline"


class Variant(NamedTuple):
    """The options of a fit, and the moments that it drops besides the baseline's."""

    options: Options
    dropped: tuple[str, ...] = ()


def read_variants(base: Refitter, drop: Any, weights: Any, fixed: Any) -> dict[str, Variant]:
    """Return the variants by label. All are checked before any is fitted."""
    found = [*_without_moments(base, drop), *_with_weights(base, weights), *_with_values(base, fixed)]
    if not found:
        raise ValueError("robustness needs at least one variant, in drop=, weights= or fixed=.")
    labels = [BASELINE, *(label for label, _ in found)]
    for label, variant in found:
        if labels.count(label) > 1:
            raise ValueError(f"More than one column of robustness has the label {label!r}.")
        if variant.dropped:
            problem = base.problem.dropping(variant.dropped)
            noise = replace(base.fit.noise, is_dropped=problem.is_dropped, n_identities=0)
            weighted_criterion(problem, Weights("optimal"), noise, len(base.fit.final.point.x))
    return dict(found)


def _without_moments(base: Refitter, drop: Any) -> Iterator[tuple[str, Variant]]:
    if not isinstance(drop, Mapping):
        entries = [[entry] if np.ndim(entry) == 0 else list(entry) for entry in _listed(drop)]
        drop = {f"without {', '.join(map(str, names))}": names for names in entries}
    for label, names in drop.items():
        yield label, Variant(base.options, base.problem.dropping(names).dropped)


def _with_weights(base: Refitter, weights: Any) -> Iterator[tuple[str, Variant]]:
    if isinstance(weights, Mapping) and not all(isinstance(value, int | float) for value in weights.values()):
        labelled = list(weights.items())
    else:
        numbered = enumerate(_listed(weights), 1)
        labelled = [(one if isinstance(one, str) else f"weights {number}", one) for number, one in numbered]
    for label, one in labelled:
        yield label, Variant(replace(base.options, weights=Weights.of(one, base.problem)))


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple | pd.Index) else [given]


def _with_values(base: Refitter, fixed: Any) -> Iterator[tuple[str, Variant]]:
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"fixed must map names to lists of values, such as {{'beta': [0.95, 0.99]}}, not {fixed!r}.")
    options = base.options
    for given, values in (fixed or {}).items():
        name = resolve(given, base.names)
        check_names([name], base.names, "fixed")
        calibrated = None if options.calibrated is None else options.calibrated.without(name)
        for value in as_floats(values, f"fixed[{name!r}]").ravel().tolist():
            held = named_values({name: value}, "fixed")
            check_within(held, base.problem.model.bounds, "fixed")
            yield f"{name} = {value:g}", Variant(replace(options, fixed=options.fixed | held, calibrated=calibrated))


def warm_start(base: Refitter, evaluator: Evaluator, options: Options) -> tuple[ParameterSpace, list[Minimum]]:
    """Return the space of a fit under these options, and the minima from which it sets out."""
    space = base.fit.minima[0].space
    if options.fixed != base.options.fixed:
        space = starting_space(
            evaluator.problem, options, dict(zip(base.names, base.fit.minima[0].anchor, strict=True))
        )
    best, *others = base.fit.minima
    if not (base.fit.emulation.climb is None or base.fit.emulation.smooth):
        # The emulator refuted the search's own slopes, which would hold a new search where the old one ended.
        best = replace(best, exploration=None)
    return space, [best, *others]


def _solved_points(fit: Estimated) -> Array:
    points = [fit.final.point.x, *map(np.frombuffer, sorted(fit.emulation.points))]
    if isinstance(fit, Fit) and fit.region.criterion is not None:
        points.extend(fit.region.criterion.points.xs)
    return np.array(points)


def fit_variant(base: Refitter, variant: Variant, **run: Any) -> tuple[Record, Refitter]:
    """Return all that the results of a variant hold. The `base` must be confirmed."""
    problem = base.problem.dropping(variant.dropped)
    options = variant.options
    if variant.dropped:
        options = replace(options, weights=options.weights.of_matched(problem))
    changed = replace(base, problem=problem, options=options)
    with changed.running(**run) as at_work:
        evaluator = at_work.evaluator()
        if options.fixed == base.options.fixed:
            evaluator.spare = _solved_points(base.fit)
        fit = reported_fit(evaluator, options, *warm_start(base, evaluator, options))
        record = build_record(base.title, problem, options, fit, base.warned)
    return record, replace(changed, fit=fit).unconfirmed()
