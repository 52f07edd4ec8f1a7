"""A log of a fit's evaluations, from which an interrupted fit resumes."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from simest._files import write_atomically
from simest._typing import Array
from simest._version import __version__
from simest.estimation.problem import Batch, Problem

FORMAT, VERSION = "simest fit log", 1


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
        self.path, self.entries = Path(path).resolve(), {}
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
        different = [name for name, value in identity.items() if header[name] != value]
        if not different and not problem.close(np.array(header["observed"]), problem.observed):
            different = ["data"]
        if different:
            raise ValueError(f"The log {path} is of a fit with other {' and '.join(different)}. Choose another path.")
        for line in self.path.read_bytes().splitlines()[1:]:
            try:
                entry = json.loads(line)
            except ValueError:
                # A crash cut this line short.
                continue
            self.entries[entry["draws"], tuple(entry["params"])] = np.array(entry["statistics"], dtype=float)

    @staticmethod
    def _key(batch: Batch, theta: Array) -> tuple[str, tuple[float, ...]]:
        return f"{'.'.join(str(int(part)) for part in batch.key)} {batch.size} {batch.scheme}", tuple(theta.tolist())

    def get(self, batch: Batch, theta: Array) -> Array | None:
        return self.entries.get(self._key(batch, theta))

    def put(self, batch: Batch, theta: Array, values: Array) -> None:
        draws, params = key = self._key(batch, theta)
        self.entries[key] = values
        statistics = [[value if np.isfinite(value) else None for value in row] for row in values.tolist()]
        with open(self.path, "ab", buffering=0) as file:
            # One write, which opens with a line break so that it cannot join a torn line.
            file.write(("\n" + json.dumps({"draws": draws, "params": params, "statistics": statistics})).encode())
            os.fsync(file.fileno())
