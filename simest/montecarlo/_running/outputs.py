"""From what an experiment returns to named columns of numbers."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.replications import Job, Outcome
from simest._utils.frames import as_pandas
from simest._utils.typing import Array
from simest._utils.validation import NUMERIC_KINDS, as_floats
from simest.montecarlo._replications.blocks import Block, Event

_SCALARS = frozenset({float, int, bool, np.float64, np.int64, np.bool_})
_LIBRARIES = ("scipy", "statsmodels", "simest")
# What is recorded of a fit, of a test, and of SciPy's other results, as far as the object has it.
_OF_A_FIT = ("params", "bse", "tvalues", "pvalues", "df_resid", "converged")
_OF_A_TEST = ("statistic", "pvalue", "df")
_OF_OTHERS = ("x", "fun", "success", "root", "converged", "standard_error", "confidence_interval", "value", "se")


def flatten(output: Any, size: int | None) -> dict[str, Any]:
    """Return what an experiment gave as named numbers, or for a batch as named arrays of length `size`."""
    if size is None and _is_flat(output):
        return output.copy()
    if output is None or (isinstance(output, Mapping) and not output):
        raise TypeError("The experiment returned nothing. Return a dict of numbers, such as {'estimate': 0.5}.")
    output = as_pandas(output)
    parts = _named_parts(output, size)
    if parts is None:
        parts = output._asdict() if hasattr(output, "_asdict") else {"value": output}
    flat: dict[str, Any] = {}
    for name, value in parts.items():
        _add(flat, str(name), value, size)
    return flat


def _is_flat(output: Any) -> bool:
    """Say whether an output is the usual dict of numbers, which needs no work."""
    if type(output) is not dict or not output:
        return False
    return all(type(value) in _SCALARS and type(name) is str for name, value in output.items())


def _named_parts(value: Any, size: int | None) -> Any:
    """Return the parts of a labelled container or of a result object, or None for anything else."""
    if isinstance(value, pd.Series if size is None else pd.DataFrame):
        return value
    from_library = type(value).__module__.partition(".")[0] in _LIBRARIES
    if isinstance(value, Mapping) and not (from_library and "success" in value):
        return value
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return None
    if from_library and hasattr(value, "_asdict"):
        fields = {name: part for name, part in value._asdict().items() if not name.startswith("_")}
        return _numeric(fields, size) or None
    if isinstance(value, tuple):
        return None
    if hasattr(value, "params") and hasattr(value, "bse"):
        fields = _attributes(value, _OF_A_FIT)
        if hasattr(value, "j_test"):
            fields["j_pvalue"] = value.j_test().pvalue
    elif hasattr(value, "statistic") and hasattr(value, "pvalue"):
        # statsmodels wraps the statistic of one restriction in an array.
        fields = {name: np.squeeze(part) for name, part in _attributes(value, _OF_A_TEST).items()}
    elif from_library:
        fields = _attributes(value, _OF_OTHERS)
    else:
        return None
    return _numeric(fields, size) or None


def _attributes(result: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names if hasattr(result, name)}


def _numeric(fields: dict[str, Any], size: int | None) -> dict[str, Any]:
    """Keep the fields that hold numbers. In a batch, one number stands for all its replications."""
    kept = {}
    for name, value in fields.items():
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            kept[name] = value._asdict()
        elif _holds_numbers(value):
            kept[name] = np.full(size, value) if size is not None and np.ndim(value) == 0 else value
    return kept


def _holds_numbers(value: Any) -> bool:
    containers = numbers.Real | np.bool_ | np.ndarray | pd.Series | pd.DataFrame
    return isinstance(value, containers) and np.asarray(value).dtype.kind in NUMERIC_KINDS


def _add(flat: dict[str, Any], name: str, value: Any, size: int | None) -> None:
    if size is None and type(value) in _SCALARS:
        _put(flat, name, value)
        return
    value = as_pandas(value)
    parts = _named_parts(value, size)
    if parts is None and isinstance(value, pd.DataFrame):
        parts = dict(value.iterrows())
    if parts is None:
        _add_array(flat, name, _as_array(value, name), size)
        return
    for label, part in parts.items():
        _add(flat, f"{name}[{label}]", part, size)
    # SciPy's results are tuples too, and a program may read their fields by position.
    if isinstance(value, tuple) and size is None and all(np.ndim(part) == 0 for part in value):
        _add_array(flat, name, _as_array(tuple(value), name), size)


def _as_array(value: Any, name: str) -> Array:
    """Return floats, except that counts and events keep their type."""
    if isinstance(value, int | np.generic | np.ndarray | pd.Series) and not np.ma.isMaskedArray(value):
        kind = np.asarray(value).dtype.kind
        if kind in "bi":
            return np.array(value, dtype=bool if kind == "b" else np.int64)
    return as_floats(value, f"The output {name!r}")


def _add_array(flat: dict[str, Any], name: str, values: Array, size: int | None) -> None:
    if size is not None:
        if values.shape[:1] != (size,):
            raise ValueError(
                f"The output {name!r} has shape {values.shape}, but a batch needs a row per replication: ({size},) "
                f"or ({size}, k)."
            )
        values = np.moveaxis(values, 0, -1)
    shape = values.shape if size is None else values.shape[:-1]
    for index in np.ndindex(shape):
        _put(flat, f"{name}[{','.join(map(str, index))}]" if index else name, values[index])


def _put(flat: dict[str, Any], name: str, value: Any) -> None:
    if name in flat:
        raise ValueError(f"The experiment returned two outputs named {name!r}. Rename one.")
    flat[name] = value


def pack(job: Job, outcome: Outcome, size: int | None) -> Block:
    """Turn a piece's outputs into columns. With a `size`, each of the job's steps is a batch."""
    found = dict(zip(outcome.indices, outcome.values, strict=True))
    rows = [found.get(index, {}) for index in range(job.start, job.stop)]
    columns = {}
    for name in dict.fromkeys(name for row in outcome.values for name in row):
        if size is None:
            column = np.array([row.get(name, np.nan) for row in rows])
        else:
            column = np.concatenate([row[name] if name in row else np.full(size, np.nan) for row in rows])
        columns[name] = column if column.dtype.kind in "bif" else column.astype(float)
    step = size or 1
    errors = [Event(failure.index * step, (failure.index + 1) * step, failure.error) for failure in outcome.failures]
    warnings = [Event(index * step, (index + 1) * step, message) for index, message in outcome.warnings]
    return Block(job.start * step, job.stop * step, columns, errors, warnings)
