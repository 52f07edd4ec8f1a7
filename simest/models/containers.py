"""Parameters in a dataclass, a named tuple, nested dicts or a table, which the library holds by dotted names."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simest._utils.validation import NUMERIC_KINDS

# The columns of a table of parameters, as estimagic names them.
_VALUE = "value"
_BOUNDS = ("lower_bound", "upper_bound")


@dataclass(frozen=True, eq=False)
class Container:
    """The user's own `start`. Whatever in it is no number, such as text or a switch, stays as it is."""

    start: Any

    @classmethod
    def of(cls, start: Any) -> Container | None:
        """Return None for a mapping of numbers and vectors, which needs no container."""
        if not isinstance(start, Mapping):
            return cls(start) if _parts(start) is not None else None
        inner = [part for value in start.values() for part in (value.values() if isinstance(value, Mapping) else [])]
        is_nested = any(_parts(value) is not None or np.ndim(value) for value in inner)
        has_records = any(dataclasses.is_dataclass(value) for value in start.values())
        return cls(start) if is_nested or has_records else None

    def filled(self, values: Mapping[str, Any]) -> Any:
        """Return a copy of the start that holds these values."""
        return _filled(self.start, values, "")

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those that a table gives."""
        if not _is_table(self.start):
            return {}
        table = self.start.reindex(columns=_BOUNDS).fillna(dict(zip(_BOUNDS, (-np.inf, np.inf), strict=True)))
        return dict(zip(flattened(self.start), table.itertuples(index=False, name=None), strict=True))


def flattened(values: Any, prefix: str = "") -> Any:
    """Return the numbers and vectors of a container by their dotted names. Anything else is returned as it is."""
    parts = _parts(values)
    if parts is None:
        return values
    flat: dict[str, Any] = {}
    for key, part in parts.items():
        if _parts(part) is not None:
            flat |= flattened(part, f"{prefix}{key}.")
        elif _is_numeric(part):
            flat[f"{prefix}{key}"] = part
    return flat


def flattened_bounds(bounds: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return bounds by dotted names, from nested dicts of pairs."""
    flat: dict[str, Any] = {}
    for key, part in bounds.items():
        flat |= flattened_bounds(part, f"{prefix}{key}.") if isinstance(part, Mapping) else {f"{prefix}{key}": part}
    return flat


def _is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) and _VALUE in value.columns


def _parts(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if not _is_table(value):
        return None
    names = [".".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in value.index]
    if len(set(names)) < len(names):
        raise ValueError("The table of parameters repeats a label. Give each row its own.")
    return dict(zip(names, value[_VALUE].tolist(), strict=True))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        return np.asarray(value).dtype.kind in NUMERIC_KINDS.replace("b", "")
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _filled(template: Any, values: Mapping[str, Any], prefix: str) -> Any:
    parts = _parts(template)
    if parts is None:
        return values[prefix[:-1]] if _is_numeric(template) else template
    new = {key: _filled(part, values, f"{prefix}{key}.") for key, part in parts.items()}
    if isinstance(template, Mapping):
        return new
    if _is_table(template):
        return template.assign(**{_VALUE: list(new.values())})
    return template._replace(**new) if hasattr(template, "_replace") else dataclasses.replace(template, **new)
