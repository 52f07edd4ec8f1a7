"""The data's moments against the model's, in a panel for each family of moments."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from simest._utils.plotting import axes, literal
from simest._utils.validation import check_number, listing
from simest.estimation._report.record import Record

# Moments with their places on the axis, or without places.
Family: TypeAlias = Mapping[str, float] | Sequence[str]

_NUMBER = r"\d+(?:\.\d+)?"
# The last number of a name, or its last range, such as 26-30 or (25, 30]. A hyphen after a letter is no minus sign.
_PLACE = re.compile(rf"(.*?)((?:(?<!\w)-)?{_NUMBER})(?:(?:-|\N{{EN DASH}}|(?<=\d), (?=[\d.]+\]\]))({_NUMBER}))?(\D*)")
_MOST_PANELS = 60


def draw(
    record: Record, families: Mapping[str, Family] | None, alpha: float, xlabel: str, shown: Mapping[str, str], ax: Any
) -> Any:
    critical = special.ndtri(1 - check_number(alpha, "alpha", 0, 1) / 2)
    families = _by_name(record.moment_names) if families is None else _checked(families, record.moment_names)
    if len(families) > _MOST_PANELS:
        raise ValueError(f"plot_fit draws at most {_MOST_PANELS} panels, not {len(families)}. Choose with families=.")
    margins = critical * np.sqrt(np.diag(record.cov_data))
    figure, panels = axes(ax, len(families), size=(6.0, 3.8) if len(families) == 1 else (3.6, 2.8))
    for panel, (title, family) in zip(panels, families.items(), strict=True):
        if isinstance(family, Mapping):
            names = sorted(family, key=family.__getitem__)
            places = [family[name] for name in names]
            panel.set_xlabel(literal(xlabel))
            panel.xaxis.get_major_locator().set_params(integer=all(float(place).is_integer() for place in places))
        else:
            names = list(family)
            places = list(range(len(names)))
            panel.set_xticks(
                places, [literal(shown.get(name, _within(name, title))) for name in names], rotation=30, ha="right"
            )
            panel.set_xlim(-0.5, len(names) - 0.5)
        rows = [record.moment_names.index(name) for name in names]
        is_curve = isinstance(family, Mapping) and len(rows) > 1
        observed = record.observed[rows]
        panel.plot(places, observed, "o", color="black", markersize=3.5, label="data")
        panel.plot(places, record.fitted[rows], "-x" if is_curve else "x", color="C3", markersize=5, label="model")
        if record.has_errors:
            band = (places, observed - margins[rows], observed + margins[rows])
            label = f"{100 - 100 * alpha:g}% band"
            if is_curve:
                panel.fill_between(*band, color="0.85", linewidth=0, label=label)
            else:
                panel.vlines(*band, color="0.8", linewidth=5, zorder=1, label=label)
        panel.set_title(literal(shown.get(title, title)), fontsize="medium")
    panels[0].legend(fontsize="small")
    return figure


def _by_name(names: list[str]) -> dict[str, Family]:
    found: dict[tuple[str, str], dict[str, float]] = {}
    for name in names:
        parts = _PLACE.fullmatch(name)
        if parts:
            before, start, end, after = parts.groups()
            found.setdefault((before, after), {})[name] = (float(start) + float(end or start)) / 2
    families: dict[str, Family] = {}
    for (before, after), family in found.items():
        if len(family) > 1:
            title = _title(before, after)
            families[f"{before}\N{HORIZONTAL ELLIPSIS}{after}" if title in families else title] = family
    placed = {name for family in families.values() for name in family}
    others: dict[str, list[str]] = {}
    for name in names:
        if name not in placed:
            # The coefficients of one regression are named key[term].
            key, bracket, _ = name.partition("[")
            others.setdefault(key if bracket and key not in families else "other moments", []).append(name)
    if not families and list(others) == ["other moments"]:
        return {"": names}
    return families | others


def _within(name: str, title: str) -> str:
    return name[len(title) + 1 : -1] if name.startswith(f"{title}[") and name.endswith("]") else name


def _title(before: str, after: str) -> str:
    """Join what surrounds the number, without the brackets that this leaves empty."""
    title = before.rstrip(" _,=.") + after
    for _ in range(2):
        title = re.sub(r"[\[(][\])]", "", title)
    return title.strip(" _")


def _checked(families: Mapping[str, Family], names: list[str]) -> Mapping[str, Family]:
    if not isinstance(families, Mapping) or not families or any(isinstance(one, str) for one in families.values()):
        raise TypeError("families must map each panel's title to a list of moments, or to their places on the axis.")
    unknown = [name for family in families.values() for name in family if name not in names]
    if unknown:
        raise ValueError(f"families names {listing(unknown)}, but the moments are {listing(names)}.")
    return families
