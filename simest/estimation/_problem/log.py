"""A log of a fit's evaluations, from which an interrupted fit resumes."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from simest._utils.files import write_atomically
from simest._utils.typing import Array
from simest._version import __version__
from simest.estimation._problem.problem import Batch, Problem, nearly_equal

FORMAT, VERSION = "simest fit log", 1

Key = tuple[str, tuple[float, ...]]


def read_header(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Return a log's first line, or None if there is no log yet. Any other file is refused, and left alone."""
    if not Path(path).exists() or Path(path).stat().st_size == 0:
        return None
    with open(path, "rb") as file:
        try:
            header = json.loads(file.readline())
        except ValueError:
            header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} exists and is not a fit log. Choose another path.")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than this simest reads. Upgrade simest."
        )
    return header


class Log:
    """One JSON line for each evaluation. The search is deterministic, so a rerun finds its steps here."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        self.path = Path(path).resolve()
        self.entries: dict[Key, Array] = {}
        # The stored evaluations that the search has not yet asked for.
        self._unused: dict[Key, None] = {}
        identity = {
            "seed": problem.seed,
            "parameters": list(problem.model.bounds),
            "moments": problem.moment_names,
            "n_sim": problem.n_sim,
            "draws": str(problem.scheme),
            "nobs": problem.nobs,
        }
        header = read_header(path)
        if header is None:
            header = {
                "format": FORMAT,
                "version": VERSION,
                "simest": __version__,
                "observed": problem.observed.tolist(),
            }
            write_atomically(path, (json.dumps(header | identity) + "\n").encode())
            return
        for line in self.path.read_bytes().splitlines()[1:]:
            try:
                entry = json.loads(line)
            except ValueError:
                # A crash cut this line short.
                continue
            self.entries[entry["draws"], tuple(entry["params"])] = np.array(entry["statistics"], dtype=float)
        different = [name for name, value in identity.items() if header[name] != value]
        if not different and not self._same_data(problem, np.array(header["observed"])):
            different = ["data or another simulator" if problem.matches_score else "data"]
        if different:
            raise ValueError(f"The log {path} is of a fit with other {' and '.join(different)}. Choose another path.")
        self._unused = dict.fromkeys(self.entries)
        self._points = np.array([params for _, params in self.entries])

    def _same_data(self, problem: Problem, observed: Array) -> bool:
        """Compare the observed statistics. An observed score is only rounding error, so a simulated one stands in."""
        if not problem.matches_score:
            return nearly_equal(observed, problem.observed)
        fixed = problem.own_batch
        for (draws, params), stored in self.entries.items():
            if draws == self._key(fixed, np.empty(0))[0] and np.isfinite(stored).all():
                again = problem.simulate(np.array([params]), problem.leading(problem.draw(fixed), 1)).statistics[0, 0]
                return bool(np.all(np.abs(again - stored[0]) <= 1e-7 * np.abs(stored).max(axis=0)))
        return True

    @staticmethod
    def _key(batch: Batch, theta: Array) -> Key:
        return f"{'.'.join(str(int(part)) for part in batch.key)} {batch.size} {batch.scheme}", tuple(theta.tolist())

    def get(self, batch: Batch, theta: Array) -> Array | None:
        key = self._key(batch, theta)
        if key not in self.entries and (twin := self._twin(key)) is not None:
            self.entries[key] = self.entries.pop(twin)
            del self._unused[twin]
        self._unused.pop(key, None)
        return self.entries.get(key)

    def _twin(self, key: Key) -> Key | None:
        """Find an unused entry that differs only by the rounding of another machine or release.

        It must be far nearer than the log's points are to each other, so that no derivative feels the difference.
        """
        draws, theta = key
        for stored in self._unused:
            if stored[0] == draws and all(abs(a - b) <= 1e-7 * abs(b) for a, b in zip(theta, stored[1], strict=True)):
                gaps = np.abs(self._points - stored[1])
                spacing = np.where(gaps > 0, gaps, gaps.max(axis=0)).min(axis=0)
                if np.all(np.abs(np.subtract(theta, stored[1])) <= 1e-3 * spacing):
                    return stored
        return None

    def put(self, batch: Batch, theta: Array, values: Array) -> None:
        draws, params = key = self._key(batch, theta)
        self.entries[key] = values
        statistics = [[value if np.isfinite(value) else None for value in row] for row in values.tolist()]
        with open(self.path, "ab", buffering=0) as file:
            # One write, which opens with a line break so that it cannot join a torn line.
            file.write(("\n" + json.dumps({"draws": draws, "params": params, "statistics": statistics})).encode())
            os.fsync(file.fileno())
