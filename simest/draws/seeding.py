"""Seeds, and the independent random streams derived from them."""

from __future__ import annotations

import enum
import numbers
from typing import Self

import numpy as np
import scipy

from simest._utils.typing import Seed

# A spawn key that no user reaches by default_rng(seed) or by spawning from it.
_LIBRARY_KEY = 0x53494D45

# What SciPy calls the argument that seeds it.
SCIPY_SEED = "rng" if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else "seed"


class Stream(enum.IntEnum):
    """The purposes that draw random numbers. Stored results depend on these values."""

    FIT = 0
    NOISE = 1
    REFINE = 2
    JACOBIAN = 3
    STARTS = 4
    SIMULATE = 5
    COVARIANCE = 6
    BOOTSTRAP = 7
    TEST = 8
    STUDY = 9
    STUDY_SETUP = 10
    GENERATE = 11
    CONDITIONAL = 12
    RECENTRE = 13
    PROBE = 14
    CONSTANTS = 20
    WEIGHTS = 21
    SIGNS = 22
    REPLICATIONS = 23
    MISSPECIFICATION = 24
    CALIBRATION = 30
    COUNTERFACTUAL = 31
    REDRAWS = 32
    EMULATOR = 33
    MORE_RESAMPLES = 34
    # Its draws are the same under every seed, so that no seed chooses a method.
    DIAGNOSTICS = 35
    INTERVALS = 36
    VALIDATION = 37
    RIVALS = 38
    POSTERIOR = 39


def resolve_seed(seed: Seed) -> int:
    """Return a seed that can be recorded: the given one, or fresh entropy for None."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.Generator):
        return new_seed(seed)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a non-negative integer, a numpy Generator or None, not {seed!r}.")
    return int(seed)


def new_seed(rng: np.random.Generator) -> int:
    """Draw a seed for a nested computation."""
    return int(rng.integers(2**63))


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the stream of `seed` that `key` names. A key starts with a `Stream`; its parts are below 2**32."""
    if key[:1] == (Stream.DIAGNOSTICS,):
        seed = 0
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(_LIBRARY_KEY, *key))))


class _OwnChild(np.random.SeedSequence):
    def spawn(self, n_children: int) -> list[Self]:
        return [self] * n_children


def qmc_seed(seed: int) -> dict[str, np.random.Generator]:
    """Return the argument that gives an engine of `scipy.stats.qmc` the points of ``seed=seed``, in any version.

    An engine draws from a child of its generator, so this one's child is the generator of that seed.
    """
    return {SCIPY_SEED: np.random.Generator(np.random.PCG64(_OwnChild(seed)))}
