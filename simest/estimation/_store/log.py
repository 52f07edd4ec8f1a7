"""A log of evaluations, from which an interrupted fit resumes and later fits of the same problem set out."""

from __future__ import annotations

import itertools
import json
import os
from typing import Any

import numpy as np

from simest._utils.files import json_values, regular_file, write_atomically
from simest._utils.typing import Array, FilePath
from simest._version import __version__
from simest.estimation._problem.problem import Batch, Problem, nearly_equal

FORMAT = "simest fit log"
VERSION = 1

_HEADER_FIELDS = {"version": int, "seed": int, "observed": list, "parameters": list, "moments": list}

Key = tuple[str, tuple[float, ...]]


# A live evaluation confirms a stored one if they agree to this share of each statistic's size, as across machines.
_AGREEMENT = 1e-7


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


def _is_header(value: Any) -> bool:
    return isinstance(value, dict) and value.get("format") == FORMAT


class Log:
    """One JSON line for each evaluation. The search is deterministic, so a rerun finds its steps here.

    `earlier` holds the parameters and mean statistics that other searches had logged when this one first began.
    `repeated` holds the parameters that were simulated to check the log.
    """

    def __init__(self, path: FilePath, problem: Problem) -> None:
        self.path = regular_file(path)
        self.entries: dict[Key, Array] = {}
        # The stored evaluations that the search has not yet asked for.
        self._unused: dict[Key, None] = {}
        # The finite evaluations of the fit's own draws that the file held, in the order of the earlier search.
        self._stored: dict[Key, Array] = {}
        self.earlier: list[tuple[Array, Array]] = []
        self.repeated: list[Array] = []
        self.needs_confirming = False
        self._search: str | None = None
        # The search that logged each entry, where the entry names one.
        self._searches: dict[Key, Any] = {}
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
        different = [name for name, value in identity.items() if header.get(name) != value]
        if different:
            raise ValueError(f"The log {path} is of a fit with other {' and '.join(different)}. Choose another path.")
        self._read_entries(header)
        self._unused = dict.fromkeys(self.entries)
        self._points = np.array([params for _, params in self.entries])
        own_draws = self._key(problem.own_batch, np.empty(0))[0]
        self._stored = {
            key: values for key, values in self.entries.items() if key[0] == own_draws and np.isfinite(values).all()
        }
        self._check_source(problem, header)
        self.needs_confirming = bool(self._stored)

    def _read_entries(self, header: dict[str, Any]) -> None:
        """Read the evaluations. Torn and stray lines are passed over, as is the header of a joined log of this fit."""
        for line in self.path.read_bytes().splitlines():
            for value in json_values(line):
                if _is_header(value) and value | {"simest": None} != header | {"simest": None}:
                    raise ValueError(f"The log {self.path} is damaged: it joins different fits. Choose another path.")
                if (
                    isinstance(value, dict)
                    and {"draws", "params", "statistics"} <= value.keys()
                    and not _is_header(value)
                ):
                    key, statistics = self._parse_entry(value, header)
                    self.entries[key] = statistics
                    self._searches.setdefault(key, value.get("search"))

    def begin(self, search: str) -> None:
        """Name the search that logs from now on. It sets out from what it knew at first, and so repeats its steps."""
        self._search = search
        before = itertools.takewhile(lambda key: self._searches[key] != search, self._searches)
        self.earlier = [(np.array(key[1]), self._stored[key].mean(axis=0)) for key in before if key in self._stored]

    def _parse_entry(self, entry: dict[str, Any], header: dict[str, Any]) -> tuple[Key, Array]:
        try:
            n_sets = int(entry["draws"].split()[1])
            params = np.array(entry["params"], dtype=float).reshape(len(header["parameters"]))
            statistics = np.array(entry["statistics"], dtype=float).reshape(n_sets, len(header["moments"]))
        except (AttributeError, IndexError, OverflowError, TypeError, ValueError):
            raise ValueError(
                f"The log {self.path} is damaged: an evaluation does not fit its first line. Choose another path."
            ) from None
        return (entry["draws"], tuple(params.tolist())), statistics

    def _check_source(self, problem: Problem, header: dict[str, Any]) -> None:
        """Refuse a log of other data or of an edited simulator, before anything is added to it."""
        keys = list(self._stored)
        if problem.matches_score:
            # An observed score is only rounding error, so a simulated one stands in.
            same_data = not keys or self._repeats(problem, keys[0], n_sets=1)
            other = "data or another simulator"
        else:
            observed = [value if isinstance(value, int | float) else np.nan for value in header["observed"]]
            same_data = len(observed) == len(problem.observed) and nearly_equal(np.array(observed), problem.observed)
            other = "data or other moments"
        if not same_data:
            raise ValueError(f"The log {self.path} is of a fit with other {other}. Choose another path.")
        # An edit may be invisible at the start values, so the point where the earlier search stopped is repeated.
        if len(keys) > 1 and not self._repeats(problem, keys[-1], n_sets=1):
            raise self.of_another_simulator()

    @property
    def n_checks(self) -> int:
        """The evaluations that check the log, done or still to come."""
        return len(self.repeated) + int(self.needs_confirming)

    def confirm(self, problem: Problem, theta: Array) -> None:
        """Refuse an estimate unless a live evaluation repeats the stored one that is nearest to it."""
        if not self.needs_confirming:
            return
        self.needs_confirming = False
        keys = list(self._stored)
        points = np.array([params for _, params in keys])
        ranges = np.ptp(points, axis=0)
        distances = np.abs(points - theta) / np.where(ranges > 0, ranges, 1.0)
        if not self._repeats(problem, keys[int(np.argmin(distances.sum(axis=1)))], problem.n_sim):
            raise self.of_another_simulator()

    def _repeats(self, problem: Problem, key: Key, n_sets: int) -> bool:
        shocks = problem.select(problem.draw(problem.own_batch), slice(n_sets))
        theta = np.array(key[1])
        self.repeated.append(theta)
        live = problem.simulate(theta[None], shocks).statistics[0]
        # A statistic may be near zero at the estimate, so its size at the start values counts too.
        first = np.abs(next(iter(self._stored.values()))).max(axis=0)
        stored = self._stored[key][:n_sets]
        return bool(np.all(np.abs(live - stored) <= _AGREEMENT * (np.abs(stored) + first)))

    def of_another_simulator(self) -> ValueError:
        """Return the error for stored evaluations that the present code does not repeat."""
        return ValueError(f"The log {self.path} is of another simulator or moments. Choose another path.")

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
        entry = {"draws": draws, "params": params, "statistics": statistics, "search": self._search}
        with open(self.path, "ab", buffering=0) as file:
            # One write, which opens with a line break so that it cannot join a torn line.
            file.write(("\n" + json.dumps(entry)).encode())
            os.fsync(file.fileno())
