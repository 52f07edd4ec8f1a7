"""Checks for data that a model or a plug-in cannot describe, or that were spoilt on their way in."""

from __future__ import annotations

import unicodedata

import numpy as np
import pandas as pd

from simest._data.form import Form
from simest._data.order import warned
from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import listing

# With columns of length one, a combination this short is zero up to rounding ...
_COLLINEAR = 1e-9
# ... and a column takes part in it with a weight above this.
_INVOLVED = 1e-6


def check_length(sample: Sample, minimum: int) -> None:
    """Refuse outcomes that are too short."""
    if sample.nobs < minimum:
        raise ValueError(f"endog is too short: it has {sample.nobs} observations, and at least {minimum} are needed.")


def check_variation(sample: Sample, minimum: int = 3) -> None:
    """Refuse outcomes that are too short or constant."""
    check_length(sample, minimum)
    if sample.is_constant:
        raise ValueError("endog is constant, so it says nothing about the parameters.")


def check_full_rank(x: Array, names: list[str], name: str = "exog") -> None:
    """Refuse collinear columns, and name them."""
    if len(x) < x.shape[1]:
        raise ValueError(f"{name} is too short: it has {x.shape[1]} columns and only {len(x)} rows.")
    norms = np.linalg.norm(x, axis=0)
    _, singular, directions = np.linalg.svd(np.linalg.qr(x / np.where(norms > 0, norms, 1), mode="r"))
    involved = np.abs(directions[singular < _COLLINEAR]).max(axis=0, initial=0) > _INVOLVED
    if involved.any():
        raise ValueError(
            f"{name} is collinear in the columns {listing(np.array(names)[involved].tolist())}. Drop one of them."
        )


def check_separator(form: Form, name: str) -> None:
    """Refuse a file that was split at its decimal commas, which leaves only the decimals as its numbers."""
    if form.index is None or form.columns is None:
        return
    for separator in (";", "\t"):
        if separator in str(form.columns[0]) and separator in str(form.index[0]):
            raise ValueError(
                f"{name} has the column {form.columns[0]!r} and the row label {form.index[0]!r}, so its file was split "
                f'at the wrong places. Read it with sep={separator!r}, and perhaps decimal=",".'
            )


def look_alike_notes(groups: pd.Index | None) -> tuple[str, ...]:
    """Warn of two groups whose labels print alike, and so are probably one."""
    if groups is None or groups.dtype.kind != "O":
        return ()
    seen: dict[str, object] = {}
    for label in groups.unique():
        printed = " ".join(unicodedata.normalize("NFKC", str(label)).split())
        if printed in seen:
            return warned(
                f"groups holds both {seen[printed]!a} and {label!a}, which were taken as two groups. If they are one, "
                "give them one spelling, as .str.strip() may."
            )
        seen[printed] = label
    return ()
