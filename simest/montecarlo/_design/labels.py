"""Names for the levels of a factor.

A level has a label, which users see, and a key, which picks its random stream. Numbers and text are their own label
and key. An object's label describes it. Its key is only a short name, numbered by its place in the list if several
share one. Published studies depend on the keys, so they must never change.
"""

from __future__ import annotations

import ast
import collections
import contextlib
import functools
import inspect
import linecache
import types
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Label: TypeAlias = bool | int | float | str | None

_LONGEST_LABEL = 60
# Objects within objects are described to this depth, and then only by their type.
_DEEPEST = 3


def is_plain(level: Any) -> bool:
    """Say whether a level is its own label."""
    return type(plain(level)) in (bool, int, float, str, type(None))


def plain(level: Any) -> Any:
    """Turn a NumPy scalar into Python's."""
    return level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level


def keys_of(levels: Sequence[Any]) -> list[Label]:
    """Return the key of each level of one factor."""
    keys = []
    holders: dict[str, list[Hashable]] = collections.defaultdict(list)
    for level in levels:
        if is_plain(level):
            keys.append(plain(level))
            continue
        name = short_name(level)
        # A full repr tells equal values from others. Otherwise only identity does.
        identity = id(level) if _is_opaque(level) or hasattr(level, "__name__") else name
        keys.append(_numbered(name, identity, holders[name]))
    return keys


def labels_of(levels: Sequence[Any]) -> list[Label]:
    """Return the label of each level of one factor. Only levels that no description tells apart are numbered."""
    keys = keys_of(levels)
    objects = {key: level for key, level in zip(keys, levels, strict=True) if not is_plain(level)}
    sharing = collections.Counter(short_name(level) for level in objects.values())
    holders: dict[str, list[Hashable]] = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            holders[level] = [None]
    labels = {}
    for key, level in objects.items():
        name = short_name(level)
        if _is_opaque(level) or name == "<lambda>" or sharing[name] > 1:
            name = description(level)
        labels[key] = _numbered(name, key, holders[name])
    return [key if is_plain(level) else labels[key] for key, level in zip(keys, levels, strict=True)]


def _numbered(name: str, identity: Hashable, holders: list[Hashable]) -> str:
    if identity not in holders:
        holders.append(identity)
    number = holders.index(identity) + 1
    return name if number == 1 else f"{name} {number}"


def _own_name(level: Any) -> str:
    return str(getattr(level, "__name__", None) or repr(level))


def _is_opaque(level: Any) -> bool:
    name = _own_name(level)
    return " at 0x" in name or "\n" in name or len(name) > _LONGEST_LABEL


def short_name(level: Any) -> str:
    """Return an object's name or repr, or else the name of its type."""
    return type(level).__name__ if _is_opaque(level) else _own_name(level)


def description(level: Any) -> str:
    """Describe an object by what it holds, such as ``t(5)`` or ``trim_mean(proportiontocut=0.1)``."""
    text = " ".join(_describe(level, _DEEPEST).split())
    if len(text) > _LONGEST_LABEL:
        return text[: _LONGEST_LABEL - 3] + "..."
    return text


def _describe(value: Any, depth: int) -> str:
    if is_plain(value):
        return repr(plain(value))
    if depth == 0:
        return short_name(value)
    if isinstance(value, functools.partial):
        return _call(_describe(value.func, depth - 1), value.args, value.keywords, depth)
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy distribution
        return _call(str(value.dist.name), value.args, value.kwds, depth)
    if isinstance(value, types.MethodType):
        return f"{_describe(value.__self__, depth - 1)}.{value.__name__}"
    if isinstance(value, types.FunctionType):
        return _function(value, depth)
    if not _is_opaque(value):
        return _own_name(value)
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        first = ", ".join(_entry(entry) for entry in np.asarray(value).flat[:3])
        return f"{'×'.join(map(str, value.shape))} {type(value).__name__} [{first}, ...]"
    if isinstance(value, list | tuple):
        return _call("", value[:_LONGEST_LABEL], {}, depth)
    if isinstance(value, Mapping):
        return _call("", (), value, depth)
    public = {name: part for name, part in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return _call(type(value).__name__, (), public, depth) if public else type(value).__name__


def _entry(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else _describe(value, 0)


def _call(name: str, arguments: Sequence[Any], keywords: Mapping[Any, Any], depth: int) -> str:
    parts = [_describe(argument, depth - 1) for argument in arguments]
    parts += [f"{keyword}={_describe(argument, depth - 1)}" for keyword, argument in keywords.items()]
    return f"{name}({', '.join(parts)})"


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    """Return the variables that a function closes over, as far as they have a value yet."""
    held = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            held[name] = cell.cell_contents
    return held


def _function(function: types.FunctionType, depth: int) -> str:
    """Describe a function with the values that it closes over, which tell those from one factory apart."""
    held = closure_of(function)
    name = function.__name__
    if name == "<lambda>":
        name = _lambda_source(function.__code__)
        # `lambda x, k=k:` is the usual way to bind a loop's value.
        for parameter in inspect.signature(function).parameters.values():
            if parameter.default is not parameter.empty:
                held[parameter.name] = parameter.default
        if held:
            name += " "
    return _call(name, (), held, depth) if held else name


def _lambda_source(code: types.CodeType) -> str:
    """Return the text of a lambda. The positions of its instructions tell it from others on the same line."""
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return "<lambda>"
    spans = set(code.co_positions())
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            body = node.body
            if (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in spans:
                node.args.defaults = []
                return ast.unparse(node)
    return "<lambda>"


def shown(label: Label) -> str:
    """Write a label for a table or a plot, without the rounding error of a computed grid."""
    return f"{label:.12g}" if isinstance(label, float) else str(label)
