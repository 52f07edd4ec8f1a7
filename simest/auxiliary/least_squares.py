"""Least squares, which several plug-ins share."""

import numpy as np

from simest._utils.typing import Array


def least_squares(y: Array, x: Array) -> tuple[Array, Array]:
    """Return the coefficients and the inverse of x'x / n."""
    gram = x.T @ x
    norms = np.sqrt(gram.diagonal())
    scale = norms[:, None] * norms
    inverse = np.linalg.inv(gram / scale) / scale
    return inverse @ (x.T @ y), inverse * len(x)
