"""Exact Monte Carlo tests, bootstrap tests and resampling schemes."""

from simest.inference._regression.autoregression import ar_coefficient, ar_confidence_set
from simest.inference._regression.bootstrap import bootstrap_test
from simest.inference._regression.diagnostics import durbin_watson, jarque_bera
from simest.inference._regression.unit_root import dickey_fuller
from simest.inference.bootstrap import BootstrapResults
from simest.inference.confidence import ConfidenceSet
from simest.inference.pmc import pmc_test
from simest.inference.resampling import IID, CircularBlock, Cluster, MovingBlock, Scheme, StationaryBlock
from simest.inference.residual_var import ResidualVAR
from simest.inference.result import HypothesisTest
from simest.inference.statistic import bootstrap_statistic

__all__ = [
    "IID",
    "BootstrapResults",
    "CircularBlock",
    "Cluster",
    "ConfidenceSet",
    "HypothesisTest",
    "MovingBlock",
    "ResidualVAR",
    "Scheme",
    "StationaryBlock",
    "ar_coefficient",
    "ar_confidence_set",
    "bootstrap_statistic",
    "bootstrap_test",
    "dickey_fuller",
    "durbin_watson",
    "jarque_bera",
    "pmc_test",
]
