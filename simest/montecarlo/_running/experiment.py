"""The user's experiment over its design, and bound to one cell."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.replications import Job
from simest._parallel.threads import single_threaded
from simest._utils.validation import listing
from simest.draws.seeding import Stream, generator
from simest.montecarlo._design.cells import Cell
from simest.montecarlo._design.design import Design
from simest.montecarlo._replications.table import Plan
from simest.montecarlo._running.outputs import flatten, pack

_MUTABLE = (np.ndarray, pd.DataFrame, pd.Series, dict, list)


def _accepted(function: Callable[..., Any], names: Collection[str]) -> list[str]:
    """Return those of `names` that `function` takes as keywords."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return list(names)
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return [name for name in names if takes_all or name in parameters]


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return {name: _copied(part) for name, part in value.items()}
    if type(value) is list:
        return [_copied(part) for part in value]
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        return value.copy()
    return value


@dataclass(frozen=True)
class Setup:
    """The user's `setup`, with the factors that it takes. It may not return any of `factors`."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    factors: list[str]

    def __call__(self, rng: np.random.Generator) -> dict[str, Any]:
        drawn = self.function(rng, **_copied(self.arguments))
        if not isinstance(drawn, Mapping):
            raise TypeError(
                f"setup must return a dict of arguments for the experiment, such as {{'x': x}}, not "
                f"{type(drawn).__name__}."
            )
        clashes = [name for name in drawn if name in self.factors]
        if clashes:
            raise ValueError(f"setup returned {listing(clashes)}, which the design also sets. Rename one.")
        return dict(drawn)


class CellTask:
    """Call the experiment for one replication of a cell, or for a batch of `size`. `redrawn` is drawn each time."""

    def __init__(
        self, function: Callable[..., Any], arguments: dict[str, Any], size: int | None, redrawn: Setup | None
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.size = size
        self.redrawn = redrawn
        self.mutable = any(isinstance(value, _MUTABLE) for value in arguments.values())

    def __call__(self, rng: np.random.Generator) -> dict[str, Any]:
        # An experiment that writes into its arguments must not change later replications.
        arguments = _copied(self.arguments) if self.mutable else self.arguments
        if self.redrawn is not None:
            # A child stream leaves the experiment the same numbers as when the setup is held fixed.
            arguments = arguments | self.redrawn(rng.spawn(1)[0])
        if self.size is None:
            return flatten(self.function(rng, **arguments), None)
        return flatten(self.function(rng, self.size, **arguments), self.size)


@dataclass(frozen=True)
class Experiment:
    """The checked arguments of a `Study`."""

    function: Callable[..., Any]
    design: Design
    batch: int | None
    common: list[str]
    setup: Callable[..., Any] | None
    redraw: bool

    @property
    def step(self) -> int:
        """The replications in one call of the function."""
        return self.batch or 1

    def plan(self, seed: int) -> Plan:
        return Plan(self.design.cells, seed, self.common, self.batch, self.redraw)

    def setup_of(self, number: int) -> Setup | None:
        """Return the setup of a cell, if the study has one."""
        if self.setup is None:
            return None
        levels = self.design.arguments[number]
        return Setup(self.setup, {name: levels[name] for name in _accepted(self.setup, levels)}, list(levels))

    def job(self, seed: int, number: int) -> Job:
        """Return the job of a cell's first replication or batch."""
        cell = self.design.cells[number]
        arguments = self.design.arguments[number]
        setup = self.setup_of(number)
        if setup is not None:
            # A factor that only the setup takes, such as the sample size, need not be repeated in the experiment.
            unused = set(setup.arguments) - set(_accepted(self.function, arguments))
            arguments = {name: value for name, value in arguments.items() if name not in unused}
        if setup is not None and not self.redraw:
            ignored = (set(setup.factors) - set(setup.arguments)) | set(self.common)
            with single_threaded():
                arguments = arguments | setup(generator(seed, Stream.STUDY_SETUP, *cell.stream(ignored)))
        task = CellTask(self.function, arguments, self.batch, redrawn=setup if self.redraw else None)
        name = str(cell) if self.batch is None else f"{cell}, counted in batches of {self.batch}"
        key = (Stream.STUDY, *cell.stream(self.common))
        return Job(task, seed, key, start=0, stop=1, name=name, pack=functools.partial(pack, size=self.batch))

    def replay(self, seed: int, cell: Cell, rep: int) -> dict[str, Any]:
        """Run one replication in this process, and return its outputs."""
        identities = [other.identity() for other in self.design.cells]
        job = self.job(seed, identities.index(cell.identity()))
        with single_threaded():
            outputs = job.task(generator(seed, *job.key, rep // self.step))
        if self.batch is not None:
            outputs = {name: values[rep % self.batch] for name, values in outputs.items()}
        return {name: np.asarray(value).item() for name, value in outputs.items()}
