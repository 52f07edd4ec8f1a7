"""Simulation-based econometrics."""

from simest._version import __version__
from simest.exceptions import SimestWarning

__all__ = ["SimestWarning", "__version__"]
