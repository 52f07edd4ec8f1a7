"""P-value plots, size-discrepancy plots and size-power curves (Davidson and MacKinnon 1998)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from simest._utils.typing import Array
from simest._utils.validation import check_number, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo._design.cells import Levels, counterparts, select
from simest.montecarlo._measures.definitions import LEVEL_ROUNDING
from simest.montecarlo._measures.groups import Names, chosen_outputs
from simest.montecarlo._measures.reader import check_pvalues
from simest.montecarlo._replications.table import Replications
from simest.montecarlo._report.dimensions import Renaming, place_of
from simest.montecarlo._report.panels import GREY, AxesLike, Panels, remark
from simest.montecarlo._statistics import size_correction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z_95 = 1.96


def finite_draws(replications: Replications, cell: int, output: str) -> Array:
    """Return an output's finite values in a cell, of which there must be some."""
    values = replications.column(output, cell, "of")
    if not np.isfinite(values).any():
        raise ValueError(f"{output!r} has no values in {replications.cells[cell]}. Pick cells with where.")
    return values[np.isfinite(values)]


def check_upto(upto: float) -> None:
    if check_number(upto, "upto", above=0) > 1:
        raise ValueError(f"upto must be at most 1, not {upto!r}.")


def _lines(replications: Replications, of: Names, where: Levels | None) -> list[tuple[int, str]]:
    outputs = chosen_outputs(replications, of)
    for output in outputs:
        check_pvalues(replications, output)
    return [(cell, output) for cell in select(replications.cells, where, "where") for output in outputs]


def _count_failures(panel: Axes, replications: Replications, lines: list[tuple[int, str]]) -> None:
    failed = max(replications.reps[cell] - len(finite_draws(replications, cell, output)) for cell, output in lines)
    if failed:
        remark(panel, f"{failed} failed" if len(lines) == 1 else f"up to {failed} failed")


def rejection_rates(
    replications: Replications,
    of: Names,
    where: Levels | None,
    upto: float,
    panels: Names | None,
    names: Renaming | None,
    ax: AxesLike | None,
    *,
    discrepancy: bool,
) -> Figure:
    """Plot rejection rates over the nominal level, or with `discrepancy` their excess over it."""
    check_upto(upto)
    lines = _lines(replications, of, where)
    samples = [np.sort(finite_draws(replications, *line)) for line in lines]
    places = [place_of(replications.cells[cell].labels, output) for cell, output in lines]
    levels = np.linspace(0, upto, 401)
    subtracted = levels if discrepancy else np.zeros_like(levels)
    exact = levels - subtracted

    grid = Panels(places, panels, names, ax)
    for panel, members in grid.groups():
        margin = _Z_95 * np.sqrt(levels * (1 - levels) / min(len(samples[member]) for member in members))
        band = (exact - margin, exact + margin)
        panel.fill_between(levels, *band, color="0.87", linewidth=0, label="95% band of an exact test")
        panel.plot(levels, exact, color=GREY, linewidth=0.8)
        for member in members:
            rates = samples[member].searchsorted(levels * (1 + LEVEL_ROUNDING), side="right") / len(samples[member])
            panel.plot(levels, rates - subtracted, **grid.style(places[member]))
        panel.set(xlabel="Nominal level", xlim=(0, upto))
        panel.set_ylabel("Rejection rate − level" if discrepancy else "Rejection rate")
        _count_failures(panel, replications, [lines[member] for member in members])
    return grid.finish()


def size_power(
    replications: Replications,
    of: Names,
    null: Levels,
    where: Levels | None,
    upto: float,
    panels: Names | None,
    names: Renaming | None,
    ax: AxesLike | None,
) -> Figure:
    """Plot power over actual size."""
    check_upto(upto)
    nulls = counterparts(replications.cells, null, "null")
    lines = [(cell, output) for cell, output in _lines(replications, of, where) if nulls[cell] != cell]
    if not lines:
        raise ValueError("Every chosen cell is a null cell. Choose one in which the null is false.")
    # Power rises fastest at small sizes, so the points lie closer there.
    sizes = upto * np.linspace(0, 1, 101)[1:] ** 2
    curves = []
    for cell, output in lines:
        pvalues = finite_draws(replications, cell, output)
        curves.append(_power_curve(pvalues, finite_draws(replications, nulls[cell], output), sizes))
    for (cell, output), curve in zip(lines, curves, strict=True):
        if np.isnan(curve).any():
            warn(
                f"For {output!r} in {replications.cells[cell]}, p-values under the null round to 0, so the curve is "
                "left out at the sizes that they cannot tell apart. Compute them with sf in place of 1 - cdf.",
                ReplicationWarning,
            )
            break

    places = [place_of(replications.cells[cell].labels, output) for cell, output in lines]
    grid = Panels(places, panels, names, ax)
    for panel, members in grid.groups():
        panel.plot([0, upto], [0, upto], color=GREY, linewidth=0.8)
        for member in members:
            panel.plot(sizes, curves[member], **grid.style(places[member]))
        panel.set(xlabel="Actual size", ylabel="Power", xlim=(0, upto))
        _count_failures(panel, replications, [lines[member] for member in members])
    return grid.finish()


def _power_curve(pvalues: Array, null: Array, sizes: Array) -> Array:
    """P-values of 1 are kept: the curve ends at (1, 1) in any case, and many discrete tests have them."""
    power = np.array([size_correction.rejections(pvalues, null, size).mean() for size in sizes])
    for number, size in enumerate(sizes):
        if not size_correction.is_rounded(null, size) or size_correction.critical_value(null, size) > 0.5:
            break
        power[number] = np.nan
    return power
