"""Smooth stand-ins for discrete choices, for use inside a simulator."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simest._utils.typing import Array
from simest._utils.validation import check_number


def smooth_indicator(index: ArrayLike, bandwidth: float) -> Array:
    """Return a smooth version of ``index > 0``.

    The estimators need no smoothing, but a smooth simulator takes fewer evaluations. Use it only with moments
    that are linear in the outcome.

    Parameters
    ----------
    index : array_like
    bandwidth : float
        The width of the transition, in the units of `index`. The estimate gets a bias of the order of its square.

    Returns
    -------
    ndarray
        The logistic function of ``index / bandwidth``.

    Examples
    --------
    >>> smooth_indicator([-1.0, 0.0, 1.0], bandwidth=0.05).round(3)
    array([0. , 0.5, 1. ])
    """
    return special.expit(np.asarray(index, dtype=float) / check_number(bandwidth, "bandwidth", above=0))


def smooth_choice(utilities: ArrayLike, bandwidth: float) -> Array:
    """Return smooth indicators of the best alternative along the last axis.

    Parameters
    ----------
    utilities : array_like
    bandwidth : float
        As for `smooth_indicator`.

    Returns
    -------
    ndarray
        The softmax of ``utilities / bandwidth``.

    Examples
    --------
    >>> smooth_choice([[0.0, 1.0, 0.2]], bandwidth=0.05).round(3)
    array([[0., 1., 0.]])
    """
    return special.softmax(np.asarray(utilities, dtype=float) / check_number(bandwidth, "bandwidth", above=0), axis=-1)
