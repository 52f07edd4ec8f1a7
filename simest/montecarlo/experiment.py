"""The user's experiment bound to one cell: its arguments, its fixed data and its outputs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simest._parallel.threads import single_threaded
from simest._utils.validation import listing
from simest.draws.seeding import generator
from simest.montecarlo.blocks import flatten

_MUTABLE = (np.ndarray, pd.DataFrame, pd.Series, dict, list)


def accepted(function: Callable[..., Any], names: Collection[str]) -> list[str]:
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
    return value.copy() if isinstance(value, np.ndarray | pd.DataFrame | pd.Series) else value


class CellTask:
    """Call the experiment for one replication, or one batch, of a cell.

    `fixed_stream` is the seed and key with which `setup` is drawn once. Without it, `setup` is drawn in every call.
    """

    def __init__(
        self,
        experiment: Callable[..., Any],
        cell: dict[str, Any],
        size: int | None,
        setup: Callable[..., Any] | None,
        fixed_stream: tuple[int, ...] | None,
    ) -> None:
        self.experiment, self.size, self.setup, self.factors = experiment, size, setup, list(cell)
        self.setup_arguments = {} if setup is None else {name: cell[name] for name in accepted(setup, cell)}
        # A factor that only the setup takes, such as the sample size, need not be repeated in the experiment.
        unused = set(self.setup_arguments) - set(accepted(experiment, cell))
        self.arguments = {name: value for name, value in cell.items() if name not in unused}
        if setup is not None and fixed_stream is not None:
            with single_threaded():
                self.arguments |= self._draw(setup, generator(*fixed_stream))
            self.setup = None
        self.mutable = any(isinstance(value, _MUTABLE) for value in self.arguments.values())

    def _draw(self, setup: Callable[..., Any], rng: np.random.Generator) -> dict[str, Any]:
        drawn = setup(rng, **_copied(self.setup_arguments))
        if not isinstance(drawn, Mapping):
            raise TypeError(
                f"setup must return a dict of arguments for the experiment, such as {{'x': x}}, not "
                f"{type(drawn).__name__}."
            )
        if clash := [name for name in drawn if name in self.factors]:
            raise ValueError(f"setup returned {listing(clash)}, which the design also sets. Rename one.")
        return dict(drawn)

    def __call__(self, rng: np.random.Generator) -> dict[str, Any]:
        # An experiment that writes into its arguments must not change later replications.
        arguments = _copied(self.arguments) if self.mutable else self.arguments
        if self.setup is not None:
            # A child stream leaves the experiment the same numbers as when the setup is held fixed.
            arguments = arguments | self._draw(self.setup, rng.spawn(1)[0])
        if self.size is None:
            return flatten(self.experiment(rng, **arguments), None)
        return flatten(self.experiment(rng, self.size, **arguments), self.size)
