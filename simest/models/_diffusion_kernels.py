"""Compiled Euler steps of the diffusions. Each returns ``(n_thetas, n_paths, periods + 1)``."""

import numpy as np

from simest._utils.compilation import kernel, ordered_kernel
from simest._utils.typing import Array
from simest._utils.vector_math import exp2, log2

# With fewer lanes the compiler unrolls their loop, and does not vectorise it.
_LANES = 16
# A step whose standard deviation exceeds this share of its mean could cross zero.
_NEAR_ZERO = 0.12
# Over this further share, the step turns smoothly from normal to lognormal.
_BLEND = 0.04
# A level must stay positive, so that its logarithm exists.
_TINY = 1e-300


@kernel
def gaussian_diffusion(thetas: Array, first: Array, shocks: Array, step: float) -> Array:
    """Take Euler steps of an Ornstein-Uhlenbeck process; the sub-steps of a period collapse to one sum."""
    n_paths, periods, substeps = shocks.shape
    out = np.empty((len(thetas), n_paths, periods + 1))
    weights = np.empty(substeps)
    for i in range(len(thetas)):
        mu = thetas[i, 0]
        decay = 1 - thetas[i, 1] * step
        scale = np.sqrt(thetas[i, -1] * step)
        for j in range(substeps):
            weights[j] = scale * decay ** (substeps - 1 - j)
        persistence = decay**substeps
        for s in range(n_paths):
            out[i, s, 0] = y = first[i, s]
            for t in range(periods):
                noise = 0.0
                for j in range(substeps):
                    noise += weights[j] * shocks[s, t, j]
                y = mu + persistence * (y - mu) + noise
                out[i, s, t + 1] = y
    return out


@ordered_kernel
def _near_zero(mean: float, spread: float, shock: float) -> float:
    """Blend Euler's step into a lognormal one with the same mean and variance, which stays positive."""
    ratio = spread / mean
    log_variance = np.log1p(ratio * ratio)
    lognormal = mean * np.exp(np.sqrt(log_variance) * shock - log_variance / 2)
    share = min((ratio - _NEAR_ZERO) / _BLEND, 1.0)
    share = share * share * (3 - 2 * share)
    return max(share * lognormal + (1 - share) * abs(mean + spread * shock), _TINY)


# The rows of the lanes' table. Its sub-steps' shocks follow the last.
_LEVEL, _PULL, _DECAY, _GAMMA, _SCALE, _MEAN, _SPREAD, _SHOCKS = (row * _LANES for row in range(8))


@ordered_kernel
def _period(lanes: Array, substeps: int, root: bool, used: int) -> None:
    """Advance every lane by one period."""
    for j in range(substeps):
        shocks = lanes[_SHOCKS + j * _LANES :]
        # The lanes near zero are only counted here, so that this loop vectorises.
        near = 0
        for k in range(_LANES):
            level = lanes[_LEVEL + k]
            mean = lanes[_PULL + k] + lanes[_DECAY + k] * level
            power = np.sqrt(level) if root else exp2(lanes[_GAMMA + k] * log2(level))
            spread = lanes[_SCALE + k] * power
            lanes[_LEVEL + k] = abs(mean + spread * shocks[k])
            lanes[_MEAN + k] = mean
            lanes[_SPREAD + k] = spread
            near += not spread <= _NEAR_ZERO * mean
        if near == 0:
            continue
        for k in range(used):
            if not lanes[_SPREAD + k] <= _NEAR_ZERO * lanes[_MEAN + k]:
                lanes[_LEVEL + k] = _near_zero(lanes[_MEAN + k], lanes[_SPREAD + k], shocks[k])


@ordered_kernel
def positive_diffusion(thetas: Array, first: Array, shocks: Array, step: float) -> Array:
    """Take Euler steps of a CKLS process, or without gamma in `thetas` of a CIR process, in vector lanes.

    Where there are fewer paths than lanes, each is cut into stretches that set out from a guess. Later passes
    restart them from the end of the stretch before, until they merge with what is stored. The process forgets
    its past, so that happens soon, and the result is to the last bit that of one long run.
    """
    n_paths, periods, substeps = shocks.shape
    total = len(thetas) * n_paths
    root = thetas.shape[1] == 3
    out = np.empty((total, periods + 1))
    lanes = np.zeros(_SHOCKS + substeps * _LANES)
    rows = np.empty(_LANES, np.int64)
    paths = np.empty(_LANES, np.int64)
    begins = np.empty(_LANES, np.int64)
    for low in range(0, total, _LANES):
        count = min(total - low, _LANES)
        stretches = _LANES // count
        length = (periods + stretches - 1) // stretches
        used = count * stretches
        for k in range(_LANES):
            rows[k] = low + k % count
            begins[k] = k // count * length
            i, paths[k] = divmod(rows[k], n_paths)
            if k < used:
                lanes[_PULL + k] = thetas[i, 0] * thetas[i, 1] * step
                lanes[_DECAY + k] = 1 - thetas[i, 1] * step
                lanes[_SCALE + k] = np.sqrt(thetas[i, -1] * step)
            else:
                # Idle lanes rest at one.
                lanes[_PULL + k] = 1.0
                lanes[_DECAY + k] = 0.0
                lanes[_SCALE + k] = 0.0
            lanes[_GAMMA + k] = thetas[i, 2]
            lanes[_LEVEL + k] = 1.0
            out[rows[k], min(begins[k], periods)] = first[i, paths[k]]
        for n_passes in range(stretches):
            for k in range(used):
                lanes[_LEVEL + k] = out[rows[k], min(begins[k], periods)]
            changed = True
            for t in range(length):
                for k in range(used):
                    drawn = shocks[paths[k], min(begins[k] + t, periods - 1)]
                    for j in range(substeps):
                        lanes[_SHOCKS + j * _LANES + k] = drawn[j]
                _period(lanes, substeps, root, used)
                changed = n_passes == 0
                for k in range(used):
                    if begins[k] + t < periods:
                        changed |= out[rows[k], begins[k] + t + 1] != lanes[_LEVEL + k]
                        out[rows[k], begins[k] + t + 1] = lanes[_LEVEL + k]
                if not changed:
                    break
            if not changed:
                break
    return out.reshape(len(thetas), n_paths, periods + 1)
