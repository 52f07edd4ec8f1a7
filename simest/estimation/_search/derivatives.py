"""Derivatives of the simulated moments, with steps chosen by their effect on the moments."""

from __future__ import annotations

import math

import numpy as np

from simest._utils.linalg import column_norms, norm, pseudo_inverse, svd
from simest._utils.typing import Array
from simest.draws.seeding import Stream
from simest.estimation._problem.criterion import Criterion
from simest.estimation._problem.evaluator import Evaluator
from simest.estimation._problem.problem import Batch
from simest.estimation._problem.space import ParameterSpace

# A small difference step moves some moment by this many standard errors, and by between the other two.
_SMALL, _TOO_SMALL, _TOO_LARGE = 1e-4, 1e-8, 5e-2
# Wide differences use fresh simulations until their relative noise is this low, or there are this many.
_NOISE, _MOST_SETS = 0.03, 40


class Surface:
    """The simulated moments as a function of the free parameters.

    A smooth surface is differentiated by tiny forward steps. A nonsmooth one (steps, or noise from an inner solver)
    needs central steps of a few standard errors, along directions that each move the moments equally far.
    """

    def __init__(
        self, evaluator: Evaluator, space: ParameterSpace, criterion: Criterion, nonsmooth: bool = False
    ) -> None:
        self.evaluator, self.space, self.criterion, self.nonsmooth = evaluator, space, criterion, nonsmooth
        self.stencil: Array | None = None
        self.deficient = False
        # Set while only some of the data sets are simulated.
        self.part: Batch | None = None
        # The best point that the search for wide steps came across, which can lead off a plateau.
        self.sighted: list[tuple[Array, Array]] = []
        # The points of the latest wide differences, and each data set's statistics there.
        self._measured: tuple[Array, Array | None] = (np.empty(0), None)
        # Larger samples are nearer to linear over a standard error, and can afford wider steps.
        self.width = min(2 * max(evaluator.problem.n_units / 1000, 1) ** 0.3, 5)

    def with_sets(self, size: int) -> Surface:
        """Return the surface of the first `size` data sets."""
        other = Surface(self.evaluator, self.space, self.criterion)
        other.part = self.evaluator.part(size)
        return other

    def each(self, xs: Array, batch: Batch | None = None) -> Array:
        """Return every data set's statistics at each point, NaN where the model is not defined."""
        space, evaluator, batch = self.space, self.evaluator, batch or self.part
        thetas = xs if space.x_is_theta else np.array([space.expand(x) for x in xs])
        if not (space.hard_limits or space.equalities):
            return evaluator.each(thetas, batch)
        defined = np.array([space.defined(theta) for theta in thetas])
        values = np.full((len(xs), (batch or evaluator.fixed).size, len(self.criterion.observed)), np.nan)
        if defined.any():
            values[defined] = evaluator.each(thetas[defined], batch)
        return values

    def __call__(self, xs: Array) -> Array:
        return self._mean(self.each(xs))

    def _mean(self, each: Array) -> Array:
        values = each[:, 0] if each.shape[1] == 1 else each.sum(axis=1) / each.shape[1]
        if not math.isfinite(sum(values.ravel().tolist())):
            failed = ~np.isfinite(values).all(axis=1)
            self.evaluator.n_failed += int(failed.sum())
            values = np.where(np.reshape(failed, (-1, 1)), np.nan, values)
        return values

    def magnitude(self, x: Array) -> Array:
        return np.maximum(np.abs(x), np.abs(self.space.start))

    def _size(self, moments: Array) -> Array:
        """The yardstick of each moment: its standard error, or far from the data a part of its own size."""
        return self.criterion.whitening.sd + 0.01 * np.abs(moments)

    def jacobian(self, x: Array, moments: Array, previous: Array | None) -> Array:
        """Differentiate. If tiny steps reveal that the surface is nonsmooth, the result is of no use."""
        return self._wide(x, moments, previous) if self.nonsmooth else self._local(x, moments, previous)

    def sketch(self, x: Array, previous: Array | None, n_sets: int) -> Array:
        """Differentiate with only some of the data sets, which is enough to steer by."""
        self.part = self.evaluator.part(n_sets)
        jacobian = self._local(x, self(x[None])[0], previous)
        self.part = None
        return jacobian

    def _local(self, x: Array, moments: Array, previous: Array | None) -> Array:
        size, magnitude = self._size(moments), self.magnitude(x)
        steps = 1e-6 * np.where(magnitude > 0, magnitude, 1.0)
        if previous is not None:
            steps = np.minimum(100 * steps, _SMALL / np.abs(previous.T / size).max(axis=1))
        points = x + np.eye(len(x)) * steps
        if self.space.constrained or not np.all(x + steps < self.space.upper):
            points = np.array([self._along(x, j, step) for j, step in enumerate(steps)])
        changes, steps = self(points) - moments, points.diagonal() - x
        effects = np.abs(changes / size).max(axis=1)
        jacobian = changes.T / steps
        for j, effect in enumerate(effects.tolist()):
            if not _TOO_SMALL < effect < _TOO_LARGE:
                jacobian[:, j] = self._column(x, moments, j, steps[j], effect)
                if self.nonsmooth:
                    return jacobian
        return self._sharpen(x, size, jacobian) if len(x) > 1 else jacobian

    def _along(self, x: Array, j: int, step: float) -> Array:
        """Move one parameter by `step`, or the other way if that has more room."""
        move = np.eye(len(x))[j] * step
        forward, backward = self.space.reach(x, move, 0.9), self.space.reach(x, -move, 0.9)
        if max(forward, backward) < 1e-3 and self.space.lower[j] < x[j] + step < self.space.upper[j]:
            return x + move
        return x + move * (forward if forward >= backward else -backward)

    def _column(self, x: Array, moments: Array, j: int, step: float, effect: float) -> Array:
        """Search for a usable step. If none has an effect the column is zero; if only large ones do, nonsmooth."""
        size, column, dead, flat = self._size(moments), np.zeros(len(moments)), 0.0, 0
        for _ in range(8):
            if np.isnan(effect):
                step *= -1 if flat == 0 and step > 0 else -0.1
            elif effect < _TOO_SMALL:
                dead, flat = max(dead, abs(step)) if effect == 0 else dead, flat + 1
                if flat > 5:
                    break
                # A parameter may act on one side only, so the widest steps try both.
                step *= -1 if flat == 5 else min(_SMALL / max(effect, 1e-300), 1e3 if flat < 3 else 30)
            else:
                step *= _SMALL / effect
            point = self._along(x, j, step)
            change, step = self(point[None])[0] - moments, point[j] - x[j]
            effect = np.abs(change / size).max()
            if effect > _TOO_SMALL:
                column = change / step
                self.nonsmooth |= bool(effect * dead > 1e-11 * abs(step))
                if effect < _TOO_LARGE or self.nonsmooth:
                    break
            elif effect == 0 and column.any():
                self.nonsmooth = True
                break
        return column

    def _sharpen(self, x: Array, size: Array, jacobian: Array) -> Array:
        """Measure weak directions again by central differences, which tell weak from none."""
        scaled = jacobian / size[:, None]
        norms = column_norms(scaled)
        _, values, right = svd(scaled / norms)
        self.deficient = False
        if values[-1] > 1e-3:
            return jacobian
        live = jacobian.any(axis=0)
        for vector in right[values <= 1e-3] * live:
            if norm(vector) > 1e-6:
                vector /= norm(vector)
                move = 3e-3 * vector / norms
                move *= min(1.0, 1e-2 / np.max(np.abs(move) / np.maximum(self.magnitude(x), 100 * _SMALL / norms)))
                move *= min(self.space.reach(x, move, 0.5), self.space.reach(x, -move, 0.5))
                length = vector @ (move * norms)
                if length > 1e-8:
                    up, down = self(np.array([x + move, x - move]))
                    correction = np.nan_to_num((up - down) / 2 - jacobian @ move)
                    jacobian = jacobian + np.outer(correction, vector * norms / length)
        return self._truncate(jacobian, size, 1e-7, len(x))

    def _truncate(self, jacobian: Array, size: Array, threshold: float, most: int) -> Array:
        """Make up to `most` directions that are null but for noise exactly null."""
        scaled = jacobian / size[:, None]
        norms = column_norms(scaled)
        _, values, right = svd(scaled / norms)
        null = right[values < threshold][-most:]
        if self.nonsmooth:
            # Noise gives every parameter a small part in a null direction.
            null = np.linalg.qr((null * (np.abs(null) > 0.04)).T)[0].T
        self.deficient = len(null) > 0
        return (jacobian - (jacobian / norms) @ null.T @ null * norms) * jacobian.any(axis=0)

    def is_smooth(self, x: Array, moments: Array, jacobian: Array) -> bool:
        """Test whether tiny differences predict a move of one standard error. They miss any jumps on the way."""
        metric = self.criterion.metric
        effects = metric @ jacobian
        if not effects.any():
            return True
        # Unequal entries keep the parameters' effects from cancelling.
        move = np.cos(2.4 * np.arange(len(x))) * 0.4 + np.where(np.arange(len(x)) % 2, -1.0, 1.0)
        move *= effects.any(axis=0) / column_norms(effects)
        room = np.minimum(x - self.space.lower, self.space.upper - x) / 2
        move = np.where(room > 0.05 * np.abs(move), move.clip(-room, room), 0)
        reach = min(self.space.reach(x, move, 0.6), self.space.reach(x, -move, 0.6))
        if not move.any() or reach < 0.05:
            return True
        move *= reach
        # As a part, these evaluations do not displace the data sets that the evaluator keeps of the minimum.
        errors, sets = [], self.part or self.evaluator.part(self.evaluator.fixed.size)

        def change(step: Array) -> Array:
            return self._mean(self.each((x + step)[None], sets))[0] - moments

        for shrink in (1.0, 0.2):
            step = shrink * move
            up, linear = change(step), jacobian @ step
            bound = 0.04 * np.max(np.abs(step) * column_norms(effects))
            if norm(metric @ (up - linear)) <= bound:
                return True
            # The central difference is free of curvature, and what remains of it falls with the step's square.
            errors.append(norm(metric @ ((up - change(-step)) / 2 - linear)) / bound)
            if not errors[-1] > 1:
                return True
        return errors[1] < 0.15 * errors[0]

    def _sides(self, x: Array, stencil: Array) -> Array:
        """Return the points on both sides of each direction; near a bound they are one-sided."""
        reaches = np.array([[self.space.reach(x, sign * move, 0.7) for move in stencil.T] for sign in (1, -1)])
        both = reaches.min(axis=0)
        reaches = np.where(both > 0.25 * reaches.max(axis=0), both, reaches)
        reaches = np.maximum(reaches, 1e-9 * (both == reaches.max(axis=0)))
        return np.concatenate([x + (stencil * reaches[0]).T, x - (stencil * reaches[1]).T])

    def _axes(self, x: Array, moments: Array, target: float) -> Array:
        """Find a step for each parameter that moves the moments by about `target`; zero if none moves them."""
        magnitude = self.magnitude(x)
        steps, moved = 0.1 * np.where(magnitude > 0, magnitude, 1.0), np.zeros(len(x), dtype=bool)
        open_ = np.arange(len(x))
        for _ in range(9):
            points = self._sides(x, np.diag(steps)[:, open_])
            values = self(points)
            self.sighted = [
                min([*self.sighted, *zip(points, values, strict=True)], key=lambda p: self.criterion.value(p[1]))
            ]
            values = values - moments
            effects = np.fmax(*np.linalg.norm(values @ self.criterion.metric.T, axis=1).reshape(2, -1))
            moved[open_] |= effects > _TOO_SMALL
            factors = np.where(np.isnan(effects), 0.1, np.clip(target / effects, 0.01, 8))
            # A step that saturates the model would grow without end.
            factors = np.where(
                (effects > 0) & (steps[open_] > 10 * np.maximum(magnitude, 1)[open_]), np.minimum(factors, 1), factors
            )
            steps[open_] *= factors
            open_ = open_[np.abs(np.log(factors)) > np.log(3)]
            if not len(open_):
                break
        return np.diag(steps)[:, moved]

    def _wide(self, x: Array, moments: Array, previous: Array | None) -> Array:
        metric = self.criterion.metric
        target = self.width * min(max(norm(metric @ (self.criterion.observed - moments)) / 40, 1), 4)
        if self.stencil is None or self.stencil.shape[1] < len(x) or self.deficient:
            self.stencil = self._axes(x, moments, target)
        elif previous is not None:
            self.stencil = self._balanced(self.stencil, metric @ previous @ self.stencil, target)[0]
        live = self.stencil.any(axis=1)
        jacobian, effects = np.zeros((len(moments), len(x))), np.zeros(0)
        for _ in range(6 if live.any() else 0):
            points = self._sides(x, self.stencil)
            each = self.each(points)
            values = self._mean(each)
            failed = np.isnan(values[:, 0])
            lost = np.logical_and(*failed.reshape(2, -1))
            if lost.any():
                self.stencil = self.stencil * np.where(lost, 0.1, 1.0)
                continue
            points[failed], values[failed] = x, moments
            bend = np.linalg.norm((np.add(*np.split(values, 2)) / 2 - moments) @ metric.T, axis=1).max()
            if len(effects) and effects[0] < 2.5 * target and bend > 2 * target:
                # Stretching a weak direction has run into curvature, so the last round stands.
                self.stencil = np.subtract(*np.split(self._measured[0], 2)).T / 2
                break
            self._measured = points, each if not failed.any() else None
            moves, changes = (np.subtract(*np.split(a, 2)).T / 2 for a in (points, values))
            jacobian[:, live] = changes @ pseudo_inverse(moves[live].T).T
            limited = np.abs(moves).sum(axis=0) < 0.9 * np.abs(self.stencil).sum(axis=0)
            self.stencil, effects = self._balanced(moves, metric @ changes, target)
            if effects[0] < 2.5 * target and effects[-1] > target / (10 if limited.any() else 2.5):
                break
        self.deficient = not live.all()
        if len(effects) < 2 or effects[-1] > target / 10:
            return jacobian
        # A direction that was stretched as far as it could be, and still moves nothing, is not identified.
        return self._truncate(jacobian, self._size(moments), 0.05, len(x) - int(np.sum(effects > target / 10)))

    @staticmethod
    def _balanced(stencil: Array, effects: Array, target: float) -> tuple[Array, Array]:
        """Stretch the directions so that every combination of them has the effect `target`."""
        _, values, right = svd(effects)
        return stencil @ (right.T * np.clip(target / values, 1 / 30, 8)) @ right, values

    def precise(self, x: Array, moments: Array, previous: Array) -> Array:
        """Return a wide Jacobian with so many simulations that its noise hardly shows in the standard errors."""
        self._measured = (x[None], None)
        jacobian = self._wide(x, moments, previous)
        points, each = self._measured
        if each is None or self.deficient:
            return jacobian
        sets = np.subtract(*np.split(each, 2))
        for number in range(_MOST_SETS):
            if sets.shape[1] >= 4:
                effects = sets @ self.criterion.metric.T
                relative = effects @ pseudo_inverse(effects.mean(axis=1).T).T
                wanted = min(relative.var(axis=1, ddof=1).mean() / _NOISE**2, _MOST_SETS)
                if sets.shape[1] >= wanted:
                    break
            more = np.subtract(*np.split(self.each(points, self._fresh(number)), 2))
            sets = np.concatenate([sets, more[:, np.isfinite(more).all(axis=(0, 2))]], axis=1)
        return sets.mean(axis=1).T @ pseudo_inverse(np.subtract(*np.split(points, 2))).T

    def _fresh(self, number: int) -> Batch:
        return Batch((Stream.JACOBIAN, number), 4, self.evaluator.problem.scheme)
