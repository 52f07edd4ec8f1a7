"""The user's own derivative of the moments, in the forms that JAX and hand-written code give it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._data.labels import flattened
from simest._utils.typing import Array
from simest._utils.validation import as_floats, listing
from simest.models.base import Model
from simest.models.vectors import out_of_container

_WHAT = "The result of jacobian"


def read_jacobian(result: Any, model: Model) -> tuple[Array, list[str] | None]:
    """Return a row for each moment and a column for each parameter, and the rows' labels if there are any."""
    names = list(model.bounds)
    if isinstance(result, pd.DataFrame) and not isinstance(result.columns, pd.RangeIndex):
        labels = None if isinstance(result.index, pd.RangeIndex) else [str(label) for label in result.index]
        return as_floats(result.reindex(columns=names), _WHAT), labels
    by_parameter = out_of_container(result, model.vectors)
    if not isinstance(by_parameter, Mapping):
        values = as_floats(result, _WHAT)
        if values.ndim > 2 or values.size % len(names) or values.shape[1:] not in ((), (len(names),)):
            raise ValueError(f"{_WHAT} has shape {values.shape}. It needs a column for each of {listing(names)}.")
        return values.reshape(-1, len(names)), None
    if by_parameter.keys() <= model.start.keys() and not any(isinstance(one, Mapping) for one in by_parameter.values()):
        return _side_by_side(by_parameter, model), None
    # Moments in a dict give a dict of derivatives for each.
    blocks = {key: read_jacobian(part, model)[0] for key, part in result.items()}
    return np.vstack(list(blocks.values())), flattened({key: block[:, 0] for key, block in blocks.items()}, _WHAT)[1]


def _side_by_side(by_parameter: Mapping[str, Any], model: Model) -> Array:
    """Join the derivatives by parameter. One that is left out is NaN, which matters only if it is free."""
    sizes = {name: np.size(start) for name, start in model.start.items()}
    blocks = {name: as_floats(part, _WHAT).reshape(-1, sizes[name]) for name, part in by_parameter.items()}
    n_moments = len(next(iter(blocks.values())))
    return np.hstack([blocks.get(name, np.full((n_moments, size), np.nan)) for name, size in sizes.items()])
