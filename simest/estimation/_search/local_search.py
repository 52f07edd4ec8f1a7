"""A search from one start, in the coordinates and on the data sets that suit it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simest.estimation._search.coordinates import in_model_coordinates
from simest.estimation._search.descent import Descent
from simest.estimation._search.edge import along_edge
from simest.estimation._search.local_model import LocalModel
from simest.estimation._search.minimum import Accuracy, Minimum, Objective
from simest.estimation._search.surface import Surface


def descend(objective: Objective, start: Minimum, accuracy: Accuracy) -> Minimum:
    """Search from `start` until the minimum is confirmed, or for a reason that the result names."""

    def plainly(surface: Surface, start: Minimum) -> Minimum:
        return Descent(LocalModel(surface, start, accuracy)).run()

    def method(surface: Surface, start: Minimum) -> Minimum:
        few = surface.for_standard_errors(misfit=0.0)
        try:
            if start.point.jacobian is None and 2 * few.n_sets <= surface.n_sets:
                start = _approached(surface, few, start)
            found = plainly(surface, start)
            # Following an edge is dear, and only a point that will be reported is worth it.
            return found if accuracy.is_rough else along_edge(surface, found, plainly)
        except np.linalg.LinAlgError:
            return start.overflowed()

    return in_model_coordinates(method, objective, start)


def _approached(surface: Surface, few: Surface, start: Minimum) -> Minimum:
    """In a very large sample, come near the minimum with a `few` of the data sets."""
    near = Descent(LocalModel(few, replace(start, point=few.at(start.point.x)), Accuracy.ROUGH)).run()
    point = surface.at(near.point.x)
    return replace(near, point=point) if np.isfinite(point.moments).all() else start
