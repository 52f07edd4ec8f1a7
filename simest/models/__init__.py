"""Models: the class for users' simulators, and the built-in ones."""

from simest.models.arma import ARMA
from simest.models.base import Model
from simest.models.binary import Probit, RandomEffectsLogit
from simest.models.diffusion import CIR, CKLS, OrnsteinUhlenbeck
from simest.models.latent import DynamicTobit, StochasticVolatility
from simest.models.markov import MarkovModel, ShortPaths
from simest.models.panel import DynamicPanel
from simest.models.parameters import Region, Reparameterization
from simest.models.smoothing import smooth_choice, smooth_indicator

__all__ = [
    "ARMA",
    "CIR",
    "CKLS",
    "DynamicPanel",
    "DynamicTobit",
    "MarkovModel",
    "Model",
    "OrnsteinUhlenbeck",
    "Probit",
    "RandomEffectsLogit",
    "Region",
    "Reparameterization",
    "ShortPaths",
    "StochasticVolatility",
    "smooth_choice",
    "smooth_indicator",
]
