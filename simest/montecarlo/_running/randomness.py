"""Finding an experiment that draws outside `rng`, by running one replication twice."""

from __future__ import annotations

import contextlib
import copy
import math
import pickle
import random
import types
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._parallel.replications import PROBE, Job, Task
from simest._utils.validation import listing, warn
from simest.draws.seeding import Stream, generator
from simest.exceptions import SimulationWarning
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._running.experiment import Experiment
from simest.montecarlo._running.fingerprint import GENERATORS, fingerprint, reachable
from simest.montecarlo._running.runner import Runner

_REMEDY = (
    "Take every random number from rng: write rng.normal(), dist.rvs(random_state=rng) or frame.sample("
    "random_state=rng), and pass seed=rng to estimators and tests."
)
# Outputs of an experiment that uses one of these modules may be run times, which differ in every call.
_CLOCKS = frozenset({"time", "datetime", "timeit", "resource", "tracemalloc", "psutil"})
# With this many calls per cell, two more in every cell cost at most 2%.
_MANY_CALLS = 100
# A result with more digits than this, beyond rounding error, looks like a draw and not like a stated constant.
_PLAIN_DIGITS = 8
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Finding:
    """What two calls with equal random numbers showed."""

    differing: list[str]
    used_rng: bool
    moved_global: bool
    moved_own: bool
    reads_clock: bool
    looks_random: bool

    @property
    def draws_elsewhere(self) -> bool:
        if self.moved_global or self.moved_own:
            return True
        timed = self.reads_clock and self.used_rng
        return bool(self.differing) and not timed


@dataclass(frozen=True)
class _Twice:
    """A task that calls another twice, in the process where that one would run."""

    task: Task

    def __call__(self, rng: np.random.Generator) -> Finding:
        held = list(reachable(self.task))
        generators = [value for value in held if isinstance(value, GENERATORS)]
        own = [value for value in generators if not isinstance(value, random.SystemRandom) and not _is_global(value)]
        twin = copy.deepcopy(rng)
        unused = _state(rng)
        first = self._outputs(rng)
        # An experiment may seed another generator from rng. Both calls then leave it in the same state.
        global_state = _state(np.random.get_state())
        own_state = _state(own)
        second = self._outputs(twin)
        names = [name for name in first if name in second]
        return Finding(
            differing=[name for name in names if not np.allclose(first[name], second[name], atol=0, equal_nan=True)],
            used_rng=_state(rng) != unused,
            moved_global=_state(np.random.get_state()) != global_state,
            moved_own=_state(own) != own_state,
            reads_clock=any(map(_is_clock, held)),
            looks_random=any(_looks_random(float(np.ravel(value)[0])) for value in first.values()),
        )

    def _outputs(self, rng: np.random.Generator) -> dict[str, Any]:
        # The run itself counts or raises this failure.
        with contextlib.suppress(Exception):
            return self.task(rng)
        return {}


def _state(generators: Any) -> bytes:
    """Return the state of generators, with the number of children that they have spawned."""
    if isinstance(generators, np.random.Generator):
        spawned = getattr(generators.bit_generator.seed_seq, "n_children_spawned", 0)
        return pickle.dumps((generators.bit_generator.state, spawned))
    if isinstance(generators, list):
        return b"".join(map(_state, generators))
    return pickle.dumps(generators)


def _looks_random(value: float) -> bool:
    return math.isfinite(value) and not math.isclose(value, float(f"{value:.{_PLAIN_DIGITS}g}"), rel_tol=_ROUNDING)


def _is_global(value: Any) -> bool:
    """Say whether a generator is NumPy's or Python's global one, of which every process has its own."""
    return any(value is getattr(function, "__self__", None) for function in (np.random.normal, random.random))


def _is_clock(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return value.__name__ in _CLOCKS
    return isinstance(value, types.BuiltinFunctionType | type) and value.__module__ in _CLOCKS


def _cells_to_probe(cells: Sequence[Cell], calls: int) -> list[int]:
    """Return every cell, or in a short study the first, the last and one for each level that is not a number."""
    if calls >= _MANY_CALLS:
        return list(range(len(cells)))
    first_with: dict[tuple[str, str], int] = {}
    for number, cell in enumerate(cells):
        for factor, label in cell.labels.items():
            if isinstance(label, str | bool):
                first_with.setdefault((factor, str(label)), number)
    return sorted({0, len(cells) - 1, *first_with.values()})


def check_randomness(experiment: Experiment, jobs: Sequence[Job], reps: int, runner: Runner) -> bool:
    """Refuse or warn of draws that the seed does not decide, and return whether there are none."""
    cells = experiment.design.cells
    chosen = _cells_to_probe(cells, reps // experiment.step)
    probes = [replace(jobs[number], task=_Twice(jobs[number].task), pack=None) for number in chosen]
    findings = {str(cells[chosen[index]]): outcome.values[0] for index, outcome in runner.run_quietly(probes)}
    for cell, finding in findings.items():
        if finding.moved_own and runner.workers.parallel:
            raise ValueError(
                f"In {cell}, the experiment draws from a generator other than rng. Workers get copies of it, and "
                f"would repeat the same draws. {_REMEDY}"
            )
    for cell, finding in findings.items():
        if finding.draws_elsewhere:
            symptom = f"{listing(finding.differing[:5])} changed" if finding.differing else "another generator moved"
            warn(
                f"In {cell}, the experiment draws outside rng or keeps a state: {symptom} when a replication was run "
                f"twice. No seed repeats this study, and on workers its draws may repeat. {_REMEDY}",
                SimulationWarning,
            )
            return False
    for cell, finding in findings.items():
        if reps >= PROBE and finding.looks_random and not (finding.used_rng or finding.differing):
            warn(
                f"In {cell}, the experiment never uses rng, so it gives the same result in every call. Do not set a "
                f"seed inside it. {_REMEDY}",
                SimulationWarning,
            )
            return False
    return _check_setup(experiment)


def _check_setup(experiment: Experiment) -> bool:
    """A setup that is held fixed is drawn before the replications, so running one twice cannot show its faults."""
    setup = experiment.setup_of(0)
    if setup is None or experiment.redraw:
        return True
    first, second = (_arrays(setup(generator(0, Stream.PROBE))) for _ in range(2))
    if fingerprint(first) == fingerprint(second):
        return True
    warn(f"setup draws outside rng, so no seed repeats this study. {_REMEDY}", SimulationWarning)
    return False


def _arrays(drawn: dict[str, Any]) -> list[Any]:
    """Return the numbers that a setup drew. Other objects may differ in ways that do not matter."""
    return [value for value in drawn.values() if isinstance(value, int | float | list) or hasattr(value, "shape")]
