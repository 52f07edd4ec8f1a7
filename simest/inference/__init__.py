"""Exact Monte Carlo tests, bootstrap tests and resampling schemes."""

from simest.inference.bootstrap import BootstrapResults
from simest.inference.confidence import ConfidenceSet
from simest.inference.resampling import IID, CircularBlock, Cluster, MovingBlock, Scheme, StationaryBlock
from simest.inference.result import HypothesisTest

__all__ = [
    "IID",
    "BootstrapResults",
    "CircularBlock",
    "Cluster",
    "ConfidenceSet",
    "HypothesisTest",
    "MovingBlock",
    "Scheme",
    "StationaryBlock",
]
