"""The file of a log: a header that names the fit, and a JSON line for each evaluation, set of resamples or results."""

from __future__ import annotations

import base64
import json
import math
import os
from typing import Any, NamedTuple

import numpy as np

from simest._utils.files import create_exclusively, json_values, regular_file
from simest._utils.typing import Array, FilePath
from simest._version import __version__
from simest.estimation._problem.problem import Problem

FORMAT = "simest fit log"
VERSION = 2

_HEADER_FIELDS = {"version": int, "seed": int, "observed": list, "parameters": list, "moments": list}


class Key(NamedTuple):
    seed: int
    draws: str
    params: tuple[float, ...]


class Entry(NamedTuple):
    """An evaluation, with the search that made it if the line names one."""

    statistics: Array
    failure: str | None
    search: Any


def read_header(path: FilePath) -> dict[str, Any] | None:
    """Return a log's first line, or None if there is no log yet. Any other file is refused, and left alone."""
    target = regular_file(path)
    if not target.exists() or target.stat().st_size == 0:
        return None
    with open(target, "rb") as file:
        header: Any = next(json_values(file.readline()), None)
    if not _is_header(header):
        raise ValueError(f"{path} exists and is not a fit log. Choose another path.")
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than this simest reads. Upgrade simest.")
    if not all(isinstance(header.get(name), kind) for name, kind in _HEADER_FIELDS.items()):
        raise ValueError(f"The log {path} is damaged: its first line is incomplete. Choose another path.")
    return header


def header_of(path: FilePath, problem: Problem) -> dict[str, Any]:
    """Return a log's first line. If there is none, write this problem's, unless another job gets there first."""
    while (header := read_header(path)) is None:
        own = {"format": FORMAT, "version": VERSION, "simest": __version__, "observed": problem.observed.tolist()}
        create_exclusively(path, (json.dumps(own | _identity(problem)) + "\n").encode())
    return header


def _identity(problem: Problem) -> dict[str, Any]:
    return {
        "seed": problem.seed,
        "parameters": list(problem.model.bounds),
        "moments": problem.moment_names,
        "n_sim": problem.n_sim,
        "draws": str(problem.scheme),
        "nobs": problem.nobs,
    }


def _is_header(value: Any) -> bool:
    return isinstance(value, dict) and value.get("format") == FORMAT


class LogFile:
    """The file at `path`, begun if there is none, and refused if its header names another fit."""

    def __init__(self, path: FilePath, problem: Problem) -> None:
        self.path = regular_file(path)
        self.header = header_of(path, problem)
        different = [name for name, value in _identity(problem).items() if self.header.get(name) != value]
        if different:
            raise ValueError(f"The log {path} is of a fit with other {' and '.join(different)}. Choose another path.")

    def read(self) -> tuple[dict[Key, Entry], dict[str, Array], dict[str, dict[int, Array]]]:
        """Return the evaluations, the resamples and the numbered results. A later line overrules an earlier one.

        Torn and stray lines are passed over, as is the header of a joined log of this fit.
        """
        entries: dict[Key, Entry] = {}
        resamples: dict[str, Array] = {}
        results: dict[str, dict[int, Array]] = {}
        lines = self.path.read_bytes().splitlines()
        values = (value for line in lines for value in json_values(line) if isinstance(value, dict))
        any_release = {"simest": None, "version": None}
        for value in values:
            if _is_header(value):
                if value | any_release != self.header | any_release:
                    raise ValueError(f"The log {self.path} is damaged: it joins different fits. Choose another path.")
                continue
            try:
                if {"draws", "params", "statistics"} <= value.keys():
                    key, entry = self._parse_evaluation(value)
                    entries[key] = entry._replace(search=entries.get(key, entry).search)
                elif {"resamples", "reps", "errors"} <= value.keys():
                    resamples[value["resamples"]] = self._parse_rows(value["errors"], value["reps"])
                elif {"results", "indices", "values"} <= value.keys():
                    rows = np.frombuffer(base64.b64decode(value["values"]), "<f8").reshape(len(value["indices"]), -1)
                    results.setdefault(value["results"], {}).update(zip(value["indices"], rows, strict=True))
            except (AttributeError, IndexError, OverflowError, TypeError, ValueError):
                raise ValueError(
                    f"The log {self.path} is damaged: an evaluation does not fit its first line. Choose another path."
                ) from None
        return entries, resamples, results

    def _parse_rows(self, rows: Any, count: int) -> Array:
        return np.array(rows, dtype=float).reshape(count, len(self.header["moments"]))

    def _parse_evaluation(self, line: dict[str, Any]) -> tuple[Key, Entry]:
        params = np.array(line["params"], dtype=float).reshape(len(self.header["parameters"]))
        statistics = self._parse_rows(line["statistics"], int(line["draws"].split()[1]))
        failure = None if np.isfinite(statistics).all() else str(line.get("failure", ""))
        key = Key(int(line.get("seed", self.header["seed"])), line["draws"], tuple(params.tolist()))
        return key, Entry(statistics, failure, line.get("search"))

    def add_evaluation(self, key: Key, entry: Entry) -> None:
        # A release that knows only version 1 would take other draws for the fit's own.
        if self.header["version"] < VERSION and key.seed != self.header["seed"]:
            return
        line = key._asdict() | {"statistics": _rows(entry.statistics), "search": entry.search}
        self._add(line | {"failure": entry.failure} if entry.failure else line)

    def add_resamples(self, label: str, errors: Array) -> None:
        self._add({"resamples": label, "reps": len(errors), "errors": _rows(errors)})

    def add_results(self, label: str, rows: dict[int, Array]) -> None:
        if rows:
            values = base64.b64encode(np.array(list(rows.values()), "<f8").tobytes()).decode()
            self._add({"results": label, "indices": list(rows), "values": values})

    def _add(self, line: dict[str, Any]) -> None:
        try:
            with open(self.path, "ab", buffering=0) as file:
                # One write, which opens with a line break so that it cannot join a torn line.
                file.write(("\n" + json.dumps(line)).encode())
                os.fsync(file.fileno())
        except OSError as error:
            message = f"Cannot write the log {self.path}: {error.strerror}. Once it can, the same call resumes from it."
            raise OSError(error.errno, message) from None


def _rows(values: Array) -> list[list[float | None]]:
    return [[value if math.isfinite(value) else None for value in row] for row in values.tolist()]
