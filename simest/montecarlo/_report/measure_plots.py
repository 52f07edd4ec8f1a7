"""Plots of measures: over one factor, or over all of them in nested loops."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from simest._utils.plotting import literal
from simest._utils.typing import Array
from simest._utils.validation import check_names
from simest.montecarlo._design.labels import shown
from simest.montecarlo._measures.groups import Names
from simest.montecarlo._measures.measurement import Row
from simest.montecarlo._report.dimensions import (
    MEASURE,
    OUTPUT,
    Place,
    Renaming,
    Titles,
    dimensions_of,
    distinct,
    key,
    methods_of,
    place_of,
    read_dimensions,
    varying,
)
from simest.montecarlo._report.panels import GREY, AxesLike, Panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z_95 = 1.96
# Up to this many levels each get a tick.
_MOST_TICKS = 7
# Positive levels are spaced by their logarithms if they span this ratio, and that spaces them more evenly.
_LOG_RATIO = 8
# Points of different lines at one category are spread over this share of the distance to the next.
_DODGE = 0.4
# The size of a nested-loop plot's panel, and the height of the steps of one factor, in inches.
_LOOP_INCHES = (8.0, 2.4)
_FACTOR_INCHES = 0.36
# The share of a factor's strip that its steps take. The rest holds its name.
_STEPS_SHARE = 0.4


def over_factor(
    rows: Sequence[Row], x: str | None, panels: Names | None, title: str, names: Renaming | None, ax: AxesLike | None
) -> Figure:
    """Plot each measure over the factor `x`."""
    places = [place_of(row.labels, row.output, row.measure) for row in rows]
    factors = [name for name in dimensions_of(places) if name not in (OUTPUT, MEASURE)]
    if not factors:
        raise ValueError("The study has no design, so there is no factor to plot over.")
    if x is None:
        x = (varying(places, [OUTPUT, MEASURE]) or factors)[0]
    check_names([x], factors, "x")
    levels = [place.get(x) for place in places]
    numeric = all(type(level) in (int, float) and np.isfinite(level) for level in levels)  # type: ignore[arg-type]
    categories = list(dict.fromkeys(map(shown, levels)))
    if numeric:
        positions = np.array(levels, dtype=float)
    else:
        positions = np.array([categories.index(shown(level)) for level in levels], dtype=float)
    values = np.array([row.figure.value for row in rows])
    margins = _Z_95 * np.array([row.figure.se for row in rows])

    grid = Panels(places, panels, names, ax, without=[x])
    for panel, members in grid.groups():
        for number, line in _lines(grid, places, members).items():
            line = line[np.argsort(positions[line])]
            style = grid.style(places[line[0]], marker=True)
            if numeric and len(line) > 1:
                panel.plot(positions[line], values[line], **style)
                band = (values[line] - margins[line], values[line] + margins[line])
                panel.fill_between(positions[line], *band, color=style["color"], alpha=0.2, linewidth=0)
            else:
                shift = 0 if numeric else _DODGE * ((number + 0.5) / grid.n_lines - 0.5)
                style["linestyle"] = "none"
                panel.errorbar(positions[line] + shift, values[line], margins[line], **style)
        if numeric:
            _numeric_axis(panel, np.unique(positions))
        else:
            panel.set_xticks(
                range(len(categories)), [literal(grid.titles.level(x, category)) for category in categories]
            )
            panel.set_xlim(-0.5, len(categories) - 0.5)
        panel.set_xlabel(literal(grid.titles.dimension(x)))
        _measure_axis(panel, rows[members[0]], grid.titles)
    return _titled(grid.finish(), grid, title, ax)


def _titled(figure: Figure, grid: Panels, title: str, ax: AxesLike | None) -> Figure:
    """Name a comparison. The user's own figure keeps its title."""
    if title and ax is None:
        figure.suptitle(literal(title), fontsize="medium")
    elif title:
        for panel, _ in grid.groups():
            panel.set_title(panel.get_title() or literal(title))
    return figure


def _lines(grid: Panels, places: Sequence[Place], members: list[int]) -> dict[int, Array]:
    lines: dict[int, list[int]] = {}
    for member in members:
        lines.setdefault(grid.line_number(places[member]), []).append(member)
    return {number: np.array(lines[number]) for number in sorted(lines)}


def _numeric_axis(panel: Axes, levels: Array) -> None:
    if not 1 < len(levels) <= _MOST_TICKS:
        return

    def narrowest_gap(points: Array) -> float:
        return float(np.diff(points).min() / np.ptp(points))

    wide = levels[0] > 0 and levels[-1] >= _LOG_RATIO * levels[0]
    if wide and narrowest_gap(np.log(levels)) > narrowest_gap(levels):
        panel.set_xscale("log")
        panel.set_xticks([], minor=True)
    elif narrowest_gap(levels) < 1 / _MOST_TICKS:
        return  # ticks at the levels would collide
    panel.set_xticks(levels, [f"{level:g}" for level in levels])


def _measure_axis(panel: Axes, row: Row, titles: Titles) -> None:
    panel.set_ylabel(literal(titles.level(MEASURE, row.measure)))
    if row.ideal is not None:
        panel.axhline(row.ideal, color=GREY, linewidth=0.8, zorder=1)


def nested_loop(
    rows: Sequence[Row],
    lines: Names | None,
    order: Names | None,
    title: str,
    names: Renaming | None,
    ax: AxesLike | None,
) -> Figure:
    """Plot each measure over all cells in a row, above steps that show each factor's level."""
    places = [place_of(row.labels, row.output, row.measure) for row in rows]
    valid = [name for name in dimensions_of(places) if name != MEASURE]
    first = [] if order is None else read_dimensions(order, valid, "order")
    compared = methods_of(places) if lines is None else read_dimensions(lines, valid, "lines")
    loops = first + varying(places, [MEASURE, *compared, *first])
    if not loops:
        raise ValueError("No factor is left to loop over. A nested-loop plot needs several cells for each line.")
    cells = distinct(places, loops)
    position = {cell: number for number, cell in enumerate(cells)}
    edges = np.arange(len(cells) + 1)

    given_axes = ax
    if ax is None:
        ax = _stacked_axes(len(distinct(places, [MEASURE])), len(loops))
    grid = Panels(places, [], names, ax, without=loops)
    for panel, members in grid.groups():
        for line in _lines(grid, places, members).values():
            heights = np.full(len(cells), np.nan)
            heights[[position[key(places[member], loops)] for member in line]] = [rows[m].figure.value for m in line]
            panel.stairs(heights, edges, baseline=None, linewidth=1.4, **grid.style(places[line[0]]))
        _measure_axis(panel, rows[members[0]], grid.titles)
        panel.set(xlim=(0, len(cells)), xticks=[])
        for number in range(1, len(cells)):
            if len(loops) > 1 and cells[number][0] != cells[number - 1][0]:
                panel.axvline(number, color="0.85", linewidth=0.8, zorder=0)
    _draw_loops(panel, loops, cells, grid.titles)
    figure = grid.finish(legend_below=given_axes is None)
    return _titled(figure, grid, title, given_axes)


def _stacked_axes(count: int, n_loops: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    width, height = _LOOP_INCHES
    heights = [height] * count
    heights[-1] += n_loops * _FACTOR_INCHES
    size = (width, sum(heights) + 0.5)  # the half inch holds the legend
    _, grid = plt.subplots(count, figsize=size, height_ratios=heights, squeeze=False, layout="constrained")
    return list(grid.flat)


def _draw_loops(panel: Axes, loops: list[str], cells: list[tuple[str, ...]], titles: Titles) -> None:
    """Make room below the lines, and draw there the levels that each factor runs through."""
    strip = _FACTOR_INCHES / (_LOOP_INCHES[1] + len(loops) * _FACTOR_INCHES)
    share = strip * len(loops)
    low, high = panel.get_ylim()
    panel.set_yticks([tick for tick in panel.get_yticks() if low <= tick <= high])
    panel.set_ylim(low - (high - low) * share / (1 - share), high)
    in_height = panel.get_xaxis_transform()
    for depth, factor in enumerate(loops):
        levels = list(dict.fromkeys(cell[depth] for cell in cells))
        steps = np.array([levels.index(cell[depth]) for cell in cells]) / max(len(levels) - 1, 1)
        bottom = share - (depth + 0.9) * strip
        heights = bottom + _STEPS_SHARE * strip * np.append(steps, steps[-1])
        panel.step(np.arange(len(heights)), heights, where="post", color=GREY, linewidth=0.8, transform=in_height)
        levels = [titles.level(factor, level) for level in levels]
        if len(levels) > _MOST_TICKS:
            levels = [*levels[:2], "...", levels[-1]]
        text = literal(f"{titles.dimension(factor)}: {', '.join(levels)}")
        panel.text(0.005, bottom + _STEPS_SHARE * strip, text, va="bottom", fontsize="small", transform=panel.transAxes)
