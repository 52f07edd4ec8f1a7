"""What a fit needs to know of how a model is solved and simulated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from simest._data.labels import as_columns, own_labels
from simest._data.sample import Sample
from simest._utils.hooks import overrides
from simest._utils.typing import Array
from simest.draws.layout import Shocks
from simest.models.base import Model
from simest.models.solutions import Solution, Solutions


def has_solve(model: Model) -> bool:
    """Tell whether the model is solved before it is simulated."""
    return model._solve_function is not None


def is_vectorized(model: Model) -> bool:
    """Tell whether the user's function takes a stack of data sets."""
    return model._vectorized


def simulates_sets_apart(model: Model) -> bool:
    """Tell whether each data set takes a call of its own, so that workers can share those of one parameter vector."""
    return not (model._vectorized or overrides(model, "simulate_batch", Model))


def named_columns(model: Model, theta: Array, shocks: Shocks, sample: Sample) -> pd.DataFrame | None:
    """Return what the simulator makes of the first data set's shocks, if that is a table with names."""
    if not simulates_sets_apart(model):
        return None
    table = as_columns(model._call(theta, shocks, 0, sample))
    return table if isinstance(table, pd.DataFrame) and own_labels(table) is not None else None


def solution_at(model: Model, theta: Array) -> Solution:
    """Return what the simulator receives at `theta`: the solution, or without `solve` the parameters by name."""
    return model._solution(theta)


def of_solution(model: Model, function: Callable[[Any], Any], theta: Array) -> Any:
    """Call a function on what the simulator receives at `theta`."""
    return model._with_solution(function, theta)


def of_parameters(model: Model, function: Callable[[Any], Any], theta: Array) -> Any:
    """Call a function on the parameters, in the form of the model's start."""
    return model._with_params(function, theta)


def with_solutions(model: Model, solutions: Solutions | None) -> Model:
    """Return a copy that looks for its solutions in `solutions`, and keeps them there."""
    return model.copy_with(_solutions=solutions)


def kept_solutions(model: Model) -> Solutions | None:
    """Return where the model keeps its solutions, if it does."""
    return model._solutions
