"""The library's warnings, and `NoSolution`. Its errors are ``ValueError``, ``TypeError`` and ``MemoryError``."""

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "IdentificationWarning",
    "MomentWarning",
    "NoSolution",
    "ReplicationWarning",
    "SimestWarning",
    "SimulationWarning",
]


class NoSolution(ValueError):
    """Raise this in `solve` or in a simulator where the model has no solution.

    The search steps back, and ``results.n_failed`` counts it. At the start values it reaches you as an error.
    """


class SimestWarning(UserWarning):
    """Base class of every warning that the library gives."""


class BoundaryWarning(SimestWarning):
    """An estimate lies on a bound, where normal intervals do not hold."""


class ConvergenceWarning(SimestWarning):
    """The search did not reach a minimum, or a just-identified model has no root."""


class DataWarning(SimestWarning):
    """The data were reordered, or look different from what the model declares."""


class IdentificationWarning(SimestWarning):
    """The moments say little or nothing about some parameters."""


class MomentWarning(SimestWarning):
    """Some moments repeat others or do not vary."""


class ReplicationWarning(SimestWarning):
    """Replications failed, or their distribution cannot support the figure asked for."""


class SimulationWarning(SimestWarning):
    """The draws or the simulator do not behave as the method assumes."""
