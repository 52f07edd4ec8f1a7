"""All that a user's function can reach: its code, the values that it closes over, its globals and its helpers.

Installed libraries are known only by their names. Comments and line numbers do not count.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import os
import pickle
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from simest.montecarlo._design.labels import closure_of

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_ATOMS = frozenset({type(None), type(...), bool, int, float, complex, str, bytes, range})
_DATA = (np.ndarray, np.generic, pd.DataFrame, pd.Series, pd.Index)
# Keeps the walk through a tangle of objects to about a second.
_MOST_OBJECTS = 200_000
# How objects refuse to say what they hold, such as locks, open files and connections.
UNPICKLABLE = (TypeError, ValueError, RuntimeError, AttributeError, OSError, pickle.PicklingError)


def reachable(root: Any) -> Iterator[Any]:
    """Yield the objects that `root` can reach, in a fixed order. One that is met again yields its number."""
    # Holding each object keeps its id from being reused.
    seen: dict[int, tuple[int, Any]] = {}
    stack = [root]
    while stack and len(seen) < _MOST_OBJECTS:
        value = stack.pop()
        if _is_simple(value):
            yield value
        elif id(value) in seen:
            yield seen[id(value)][0]
        else:
            seen[id(value)] = (len(seen), value)
            yield value
            stack += _parts(value)


def fingerprint(root: Any) -> str:
    """Return a digest that changes with anything that `root` can reach."""
    digest = hashlib.sha256()
    for value in reachable(root):
        digest.update(type(value).__name__.encode())
        digest.update(_content(value))
    return digest.hexdigest()[:32]


def _is_simple(value: Any) -> bool:
    """Say whether the repr of a value is all that it holds."""
    if type(value) in (tuple, list):
        return all(type(part) in _ATOMS for part in value)
    return type(value) in _ATOMS


def _content(value: Any) -> bytes:
    """Return what a value holds apart from other objects."""
    if _is_simple(value):
        return ascii(value).encode()
    if isinstance(value, np.ndarray | np.generic):
        header = f"{value.dtype}{value.shape}".encode()
        if value.dtype.hasobject:
            return header + ascii([part if type(part) in _ATOMS else str(part) for part in value.flat]).encode()
        return header + value.tobytes()
    if isinstance(value, pd.Index):
        return _content(value.to_numpy())
    if isinstance(value, pd.Series):
        return _content(value.index) + _content(value.to_numpy())
    if isinstance(value, pd.DataFrame):
        columns = [_content(column.to_numpy()) for _, column in value.items()]
        return b"".join([_content(value.columns), _content(value.index), *columns])
    if isinstance(value, types.CodeType):
        return value.co_code + ascii(value.co_names + value.co_varnames).encode()
    if isinstance(value, types.ModuleType | types.FunctionType | types.BuiltinFunctionType | type | np.ufunc):
        return value.__name__.encode()
    return b""


def _parts(value: Any) -> list[Any]:
    """Return the objects that a value holds."""
    if isinstance(value, (*_DATA, *GENERATORS, types.ModuleType)):
        return []
    if isinstance(value, dict):
        return [part for item in list(value.items()) for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, types.CodeType):
        return list(value.co_consts)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.BuiltinFunctionType):
        return [value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        if not _is_users_module(sys.modules.get(value.__module__)):
            return []
        members = [part for name, part in vars(value).items() if callable(part) or not name.startswith(("__", "_abc"))]
        return [*members, *value.__bases__]
    if "__wrapped__" in getattr(value, "__dict__", ()):  # a function that is cached or compiled
        return [value.__wrapped__]
    return [type(value), *_state(value)]


def _state(value: Any) -> list[Any]:
    """Return what pickle would store of an object."""
    try:
        reduced = value.__reduce_ex__(4)
    except UNPICKLABLE:
        return []
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


def _function_parts(function: types.FunctionType) -> list[Any]:
    closure = list(closure_of(function).values())
    if not _is_users_file(function.__code__.co_filename):
        return closure
    names = list(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    # A module may be imported inside the function.
    used += [sys.modules[name] for name in names if name in sys.modules and _imports(function.__code__)]
    modules = [value for value in closure + used if isinstance(value, types.ModuleType) and _is_users_module(value)]
    for module in modules:
        members = [vars(module)[name] for name in names if name in vars(module)]
        used += members
        # The loop goes on into a package's own modules.
        modules += [m for m in members if isinstance(m, types.ModuleType) and _is_users_module(m) and m not in modules]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *closure, *used]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _names(code: types.CodeType) -> Iterable[str]:
    """Return the globals and attributes that code reads, in its inner functions too."""
    return (name for inner in _nested(code) for name in inner.co_names)


def _imports(code: types.CodeType) -> bool:
    return any(dis.opmap["IMPORT_NAME"] in inner.co_code[::2] for inner in _nested(code))


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [site.getusersitepackages(), os.path.dirname(str(sys.modules["simest"].__file__))]
    return ("<frozen", *(os.path.join(folder, "") for folder in folders))


def _is_users_file(path: str) -> bool:
    return not path.startswith(_library_folders()) and "site-packages" not in path


def _is_users_module(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return True
    path = vars(module).get("__file__")
    return path is not None and _is_users_file(path)
