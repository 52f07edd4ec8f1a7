"""Compiled simulators with lean statistics for estimagic, on Tables 1 to 6 of Calzolari et al. (1999)."""

import numba
import numpy as np

kernel = numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@kernel
def regress(y, x, weights, constant):
    """Weighted regression on one variable: intercept, slope, residual variance."""
    w = sx = sy = xx = xy = yy = 0.0
    for t in range(len(y)):
        w, sx, sy = w + weights[t], sx + weights[t] * x[t], sy + weights[t] * y[t]
        xx, xy, yy = xx + weights[t] * x[t] ** 2, xy + weights[t] * x[t] * y[t], yy + weights[t] * y[t] ** 2
    sx, sy = sx * constant, sy * constant
    xx, xy, yy = xx - sx * sx / w, xy - sx * sy / w, yy - sy * sy / w
    return np.array([(sy - xy / xx * sx) / w, xy / xx, (yy - xy * xy / xx) / len(y)])


@kernel
def statistics(table, y):
    x, now = y[:-1], y[1:]
    if table == 1:
        return regress(now, x, np.ones(len(x)), 0)[1:]
    if table == 2:
        a = b = c = 0.0
        for t in range(2, len(y)):
            a, b, c = a + y[t] * y[t], b + y[t] * y[t - 1], c + y[t] * y[t - 2]
        first, second = b * (a - c) / (a * a - b * b), (a * c - b * b) / (a * a - b * b)
        return np.array([first, second, (a - first * b - second * c) / len(y)])
    if table != 5:
        return regress(now, x, 1 / x if table == 4 else np.ones(len(x)), 1)
    logs, gamma = np.log(x / 0.1), 0.37
    for _ in range(50):
        weights = np.exp(-2 * gamma * logs)
        fit = regress(now, x, weights, 1)
        squares = weights * (now - fit[0] - fit[1] * x) ** 2 / (fit[2] * len(x))
        tilt = (squares * logs).sum()
        step = (tilt - logs.mean()) / (2 * ((squares * logs**2).sum() - tilt**2))
        gamma += step
        if abs(step) < 1e-10:
            break
    return np.array([fit[0], fit[1], gamma, fit[2]])


@kernel
def path(table, p, e):
    y, scale = np.empty(len(e)), np.sqrt(p[-1])
    if table in (1, 2, 6):
        phi, theta, level = (0.0, p[0], 0.0) if table == 1 else (p[0], p[1], 0.0) if table == 2 else (p[1], 0.0, p[0])
        y[0] = last = level / (1 - phi) + scale * e[0, 0]
        for t in range(1, len(e)):
            y[t] = last = level + scale * (e[t, 0] + theta * e[t - 1, 0]) + phi * last
        return np.maximum(y, 0) if table == 6 else y
    rate, pull, decay, scale = p[0], p[0] * p[1] * 0.05, 1 - p[1] * 0.05, scale * np.sqrt(0.05)
    for t in range(len(e)):
        for j in range(e.shape[1]):
            if table == 3:
                rate = (pull + scale * e[t, j]) + decay * rate
            else:
                rate = abs(pull + decay * rate + scale * e[t, j] * (np.sqrt(rate) if table == 4 else rate ** p[2]))
        y[t] = rate
    return y


@kernel
def simulated(table, p, shocks):
    total = statistics(table, path(table, p, shocks[0]))
    for e in shocks[1:]:
        total += statistics(table, path(table, p, e))
    return total / len(shocks)
