"""Plots of measures and of the distribution of p-values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from simest._utils.plotting import axes, literal
from simest._utils.typing import Array
from simest._utils.validation import check_names
from simest.montecarlo.influence import corrected_rejections

_Z = 1.96
_STYLES = ("-", "--", ":", "-.")
_GREY = "0.45"


def line_names(keys: list[tuple[dict[str, Any], str]]) -> list[str]:
    """Name lines, given as levels and output, by what tells them apart."""
    factors = dict.fromkeys(factor for levels, _ in keys for factor in levels)
    varying = [factor for factor in factors if len({repr(levels.get(factor)) for levels, _ in keys}) > 1]
    with_output = len({output for _, output in keys}) > 1 or not varying
    return [
        literal(", ".join([output] * with_output + [f"{f} = {_level(levels.get(f))}" for f in varying]))
        for levels, output in keys
    ]


def _level(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _style(number: int) -> dict[str, str]:
    return {"color": f"C{number % 10}", "linestyle": _STYLES[number // 10 % len(_STYLES)]}


def measures(
    labels: list[dict[str, Any]], rows: list[tuple[int, str, str]], values: pd.DataFrame, x: Any, title: str, ax: Any
) -> Any:
    """Plot each measure over the factor `x`."""
    factors = list(dict.fromkeys(factor for cell in labels for factor in cell))
    if not factors:
        raise ValueError("The study has no design, so there is no factor to plot over.")
    x = factors[0] if x is None else x
    check_names([x], factors, "x")
    levels = [labels[cell].get(x) for cell, _, _ in rows]
    numeric = all(
        isinstance(level, int | float) and not isinstance(level, bool) and np.isfinite(level) for level in levels
    )
    ticks = list(dict.fromkeys(map(_level, levels)))
    position = np.array(levels if numeric else [ticks.index(_level(level)) for level in levels], dtype=float)
    keys = [({f: level for f, level in labels[cell].items() if f != x}, output) for cell, output, _ in rows]
    lines, names = np.array(line_names(keys)), np.array([measure for _, _, measure in rows])
    distinct = list(dict.fromkeys(lines))
    value, half = values["value"].to_numpy(), _Z * values["se"].to_numpy()
    figure, panels = axes(ax, len(set(names)))
    for panel, measure in zip(panels, dict.fromkeys(names), strict=True):
        for number, line in enumerate(distinct):
            at = np.flatnonzero((lines == line) & (names == measure))
            at, style = at[np.argsort(position[at])], _style(number)
            if numeric and len(at) > 1:
                panel.plot(position[at], value[at], marker="o", markersize=3, label=line, **style)
                band = value[at] - half[at], value[at] + half[at]
                panel.fill_between(position[at], *band, color=style["color"], alpha=0.2, linewidth=0)
            elif len(at):
                shift = 0 if numeric else 0.4 * ((number + 0.5) / len(distinct) - 0.5)
                panel.errorbar(position[at] + shift, value[at], half[at], fmt="o", color=style["color"], label=line)
        if not numeric:
            panel.set_xticks(range(len(ticks)), [literal(tick) for tick in ticks])
            panel.set_xlim(-0.5, len(ticks) - 0.5)
        panel.set(xlabel=literal(x), ylabel=measure.replace("_", " "), title=literal(title))
        panel.legend(fontsize="small")
    return figure


def pvalues(samples: list[Array], names: list[str], upto: float, discrepancy: bool, ax: Any) -> Any:
    """Plot rejection rates, or their excess, over the nominal level."""
    figure, [panel] = axes(ax)
    grid = np.linspace(0, upto, 401)
    centre = 0 * grid if discrepancy else grid
    half = _Z * np.sqrt(grid * (1 - grid) / min(map(len, samples)))
    panel.fill_between(grid, centre - half, centre + half, color="0.87", linewidth=0, label="95% band of an exact test")
    panel.plot(grid, centre, color=_GREY, linewidth=0.8)
    for number, (sample, name) in enumerate(zip(samples, names, strict=True)):
        rate = np.searchsorted(np.sort(sample), grid * (1 + 1e-12), side="right") / len(sample)
        panel.plot(grid, rate - grid * discrepancy, label=name, **_style(number))
    panel.set(xlabel="nominal level", ylabel="rejection rate" + " − nominal level" * discrepancy, xlim=(0, upto))
    panel.legend(fontsize="small")
    return figure


def size_power(pairs: list[tuple[Array, Array]], names: list[str], upto: float, ax: Any) -> Any:
    """Plot power over actual size, from p-values under the alternative and under the null."""
    figure, [panel] = axes(ax)
    grid = upto * np.linspace(0, 1, 101)[1:] ** 2
    panel.plot([0, upto], [0, upto], color=_GREY, linewidth=0.8)
    for number, ((sample, null), name) in enumerate(zip(pairs, names, strict=True)):
        power = [corrected_rejections(sample, null, size).mean() for size in grid]
        panel.plot(grid, power, label=name, **_style(number))
    panel.set(xlabel="actual size", ylabel="power", xlim=(0, upto))
    panel.legend(fontsize="small")
    return figure
