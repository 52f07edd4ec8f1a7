"""Shocks, and the schemes that draw them."""

from simest.draws.schemes import Antithetic, Halton, PseudoRandom, Scheme, Sobol
from simest.draws.shocks import Normal, Uniform
from simest.draws.transforms import (
    AlternateSigns,
    Negate,
    Permute,
    RandomSigns,
    ReflectPairs,
    Reverse,
    RotatePairs,
    Transform,
)

__all__ = [
    "AlternateSigns",
    "Antithetic",
    "Halton",
    "Negate",
    "Normal",
    "Permute",
    "PseudoRandom",
    "RandomSigns",
    "ReflectPairs",
    "Reverse",
    "RotatePairs",
    "Scheme",
    "Sobol",
    "Transform",
    "Uniform",
]
