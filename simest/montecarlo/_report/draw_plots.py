"""Plots of the replications themselves: their distribution, and their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from simest._utils.typing import Array
from simest.montecarlo._design.cells import Levels, select
from simest.montecarlo._measures.definitions import MEASURES, Sample
from simest.montecarlo._measures.groups import Names, chosen_outputs
from simest.montecarlo._measures.reader import Draws, Reader
from simest.montecarlo._measures.request import Numbers, Request
from simest.montecarlo._replications.table import Replications
from simest.montecarlo._report.dimensions import Place, Renaming, methods_of, place_of, varying
from simest.montecarlo._report.panels import GREY, AxesLike, Panels, count_axes, remark
from simest.montecarlo._report.pvalue_plots import check_upto

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The scale ends this many interquartile ranges beyond the quartiles. That holds all of a normal sample, and keeps
# the outliers of an estimator without moments from flattening the picture.
_FENCE = 2.5
_BINS = (10, 50)
# More intervals than this are finer than a printed line, so evenly spaced ones stand for the rest.
_MOST_INTERVALS = 400


def _read(
    replications: Replications, request: Request, of: Names, where: Levels | None
) -> tuple[list[Place], list[Draws]]:
    """Return the places and the draws of the chosen outputs in the chosen cells."""
    outputs = chosen_outputs(replications, of)
    reader = Reader(replications, request)
    reader.check_distinct(outputs)
    places = []
    draws = []
    for cell in select(replications.cells, where, "where"):
        for output in outputs:
            places.append(place_of(replications.cells[cell].labels, output))
            draws.append(reader.draws(MEASURES[request.measures[0]], output, cell))
            if not len(draws[-1].numbers):
                raise ValueError(f"{output!r} has no values in {replications.cells[cell]}. Pick cells with where.")
    return places, draws


def _fences(values: Array) -> tuple[float, float]:
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:
        return values.min(), values.max()
    reach = _FENCE * (upper - lower)
    return max(lower - reach, values.min()), min(upper + reach, values.max())


def _edges(samples: list[Array]) -> Array:
    """Return bins for several samples. Counts get bins of whole numbers."""
    fences = np.array([_fences(values) for values in samples])
    low = fences.min()
    high = fences.max()
    count = int(np.clip(np.sqrt(min(map(len, samples))), *_BINS))
    if all(np.array_equal(values, np.round(values)) for values in samples):
        width = max(np.ceil((high - low) / count), 1)
        return np.arange(np.floor(low) - 0.5, high + width, width)
    if np.isclose(low, high, rtol=1e-12, atol=0):
        return np.array([low - 0.5, low + 0.5])
    return np.linspace(low, high, count + 1)


def distribution(
    replications: Replications,
    of: Names,
    true: Numbers | None,
    where: Levels | None,
    panels: Names | None,
    names: Renaming | None,
    ax: AxesLike | None,
) -> Figure:
    """Draw histograms, with a line at the true value."""
    request = Request(["median"]) if true is None else Request(["median_bias"], true=true)
    places, draws = _read(replications, request, of, where)
    on_one_axes = ax is not None and count_axes(ax) == 1
    if panels is None and not on_one_axes:
        panels = varying(places, without=methods_of(places))
    grid = Panels(places, panels, names, ax, shared=False)
    for panel, members in grid.groups():
        samples = [draws[member].sample.values for member in members]
        edges = _edges(samples)
        hidden = 0.0
        for member, values in zip(members, samples, strict=True):
            counts = np.histogram(values, edges)[0]
            density = counts / len(values) / np.diff(edges)
            style = grid.style(places[member])
            panel.stairs(density, edges, fill=True, color=style["color"], alpha=0.12, linewidth=0)
            panel.stairs(density, edges, linewidth=1.3, **style)
            hidden = max(hidden, 1 - counts.sum() / len(values))
        if true is not None:
            for value in {float(np.median(draws[member].sample.true)) for member in members}:
                panel.axvline(value, color="black", linewidth=0.8, label="True value")
        outputs = {grid.output(places[member]) for member in members}
        if len(outputs) == 1:
            panel.set_xlabel(outputs.pop())
        panel.set_ylabel("Density")
        panel.margins(y=0.2)
        _remarks(panel, [draws[member] for member in members], hidden)
    return grid.finish()


def _remarks(panel: Axes, draws: list[Draws], hidden: float = 0.0) -> None:
    failed = max(each.tried - len(each.numbers) for each in draws)
    bound = "up to " if len(draws) > 1 else ""
    lines = []
    if hidden:
        lines.append(f"{bound}{100 * hidden:.2g}% off the scale")
    if failed:
        lines.append(f"{bound}{failed} failed")
    if lines:
        remark(panel, "\n".join(lines))


def _extremeness(sample: Sample) -> Array:
    """Return the error as a share of the way from the estimate to the limit on the true value's side.

    It exceeds 1 where the interval misses. For intervals from standard errors it ranks like the t ratio.
    """
    reach = np.where(sample.errors > 0, sample.values - sample.lower, sample.upper - sample.values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.abs(sample.errors) / np.maximum(reach, 0), nan=0.0)


def zip_plot(
    replications: Replications,
    request: Request,
    of: Names,
    where: Levels | None,
    upto: float,
    names: Renaming | None,
    ax: AxesLike | None,
) -> Figure:
    """Draw each replication's interval less the true value, with those furthest from covering at the top."""
    check_upto(upto)
    places, draws = _read(replications, request, of, where)
    # Methods run across, so that they stand side by side.
    methods = methods_of(places)
    grid = Panels(places, varying(places, without=methods) + methods, names, ax, shared=False)
    for panel, (member,) in grid.groups():
        sample = draws[member].sample
        reps = len(sample.values)
        covers = (sample.lower <= sample.true) & (sample.true <= sample.upper)
        order = np.lexsort((_extremeness(sample), ~covers))
        ranks = np.unique(np.linspace((1 - upto) * reps, reps - 1, _MOST_INTERVALS).astype(int).clip(0))
        shown = order[ranks]
        lower = (sample.lower - sample.true)[shown]
        upper = (sample.upper - sample.true)[shown]
        ends = np.concatenate([lower, upper, [0.0]])
        limit = np.abs(_fences(ends[np.isfinite(ends)])).max() * 1.05 or 1.0
        percentiles = 100 * (ranks + 0.5) / reps
        thickness = np.clip(_MOST_INTERVALS / len(ranks) / 2, 0.5, 2)
        for kept, label, colour in [(covers[shown], "Covers", "0.7"), (~covers[shown], "Misses", "C3")]:
            span = (lower[kept].clip(-limit, limit), upper[kept].clip(-limit, limit))
            panel.hlines(percentiles[kept], *span, color=colour, linewidth=thickness, label=label)
        panel.axvline(0, color="black", linewidth=0.8)
        if request.interval is None:
            panel.axhline(
                100 * (1 - request.level), color="black", linestyle="--", linewidth=0.8, label="Nominal level"
            )
        text = f"{100 * covers.mean():.1f}% cover"
        box = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.5, "pad": 2}
        panel.text(0.03, 0.04, text, transform=panel.transAxes, fontsize="small", bbox=box)
        panel.set(xlim=(-limit, limit), ylim=(100 * (1 - upto), 100))
        panel.set(xlabel="Interval − true value", ylabel="Percentile of |t|")
        _remarks(panel, [draws[member]])
    return grid.finish()
