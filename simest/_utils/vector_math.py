"""Logarithms and powers by series, for kernels. They vectorise, where calls of the C library do not."""

import math

import numpy as np

from simest._utils.compilation import inline

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Adding this rounds to a whole number, and leaves it in the lowest bits with the exponent's bias.
_ROUNDER = 1.5 * 2**52 + 1023
# As many terms as reach the precision of a float.
_LOG = tuple(2 / math.log(2) / (2 * k + 1) for k in range(10))
_EXP = tuple(math.log(2) ** k / math.factorial(k) for k in range(14))
_EXP_TAIL = _EXP[4:]


@inline
def _ten_terms(c: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial by Estrin's scheme, whose chain of operations is short."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    high = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    return (low + high * x4) + (c[8] + c[9] * x) * (x4 * x4)


@inline
def log2(x: float) -> float:
    """Return the binary logarithm of a positive, finite number."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    z = (rest - 1) / (rest + 1)
    return np.int32(twos) + z * _ten_terms(_LOG, z * z)


@inline
def exp2(x: float) -> float:
    """Return 2 to the power `x`; zero and infinity at the ends of a float's range."""
    held = min(max(x, -1023.0), 1024.0)
    shifted = np.float64(held + _ROUNDER)
    z = held - (shifted - _ROUNDER)
    z2 = z * z
    series = ((_EXP[0] + _EXP[1] * z) + (_EXP[2] + _EXP[3] * z) * z2) + _ten_terms(_EXP_TAIL, z) * (z2 * z2)
    return series * np.int64(shifted.view(np.int64) << 52).view(np.float64)
