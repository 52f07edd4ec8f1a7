"""Simulation-based econometrics: estimators, exact tests and Monte Carlo studies."""

from simest import auxiliary, draws, estimation, exceptions, inference, models, montecarlo
from simest._tables.frames import table
from simest._tables.table import Table
from simest._version import __version__
from simest.draws import Normal, Uniform
from simest.estimation import (
    HAC,
    QMCMD,
    SMM,
    Constraint,
    IndirectInference,
    Results,
    SimulatedEstimator,
    Targets,
    compare,
    load,
    rival_test,
)
from simest.exceptions import NoSolution, SimestWarning
from simest.models import MarkovModel, Model
from simest.models.binary import set_formula_estimator as _set_formula_estimator

_set_formula_estimator(IndirectInference.from_formula)

__all__ = [
    "HAC",
    "QMCMD",
    "SMM",
    "Constraint",
    "IndirectInference",
    "MarkovModel",
    "Model",
    "NoSolution",
    "Normal",
    "Results",
    "SimestWarning",
    "SimulatedEstimator",
    "Table",
    "Targets",
    "Uniform",
    "__version__",
    "auxiliary",
    "compare",
    "draws",
    "estimation",
    "exceptions",
    "inference",
    "load",
    "models",
    "montecarlo",
    "rival_test",
    "table",
]
