"""Search for inputs at which a network is steep."""

import numpy as np
from scipy import linalg

from nnverify.arrays import Array, dense, row_norms, unit_rows
from nnverify.network.regions import Box, Region
from nnverify.proof.layers import Layers
from nnverify.proof.norms import slope_at
from nnverify.resources import Deadline
from nnverify.search.attacks import ascent_step, random_points
from nnverify.solvers.passes import Passes


class SteepSearch:
    """Keeps, per target, the steepest point so far. Each output is a target; with `joint`, their l2 norm is the one."""

    def __init__(
        self, layers: Layers, inputs: int, region: Region | None, euclidean: bool, joint: bool, seed: int
    ) -> None:
        self.layers, self.region, self.euclidean, self.joint = layers, region, euclidean, joint
        self.passes, self.random = Passes(layers, inputs), np.random.default_rng(seed)
        self.targets = 1 if joint else layers[-1].size
        self.slopes = np.zeros(self.targets)  # proved lower bounds
        self.points = np.tile(np.zeros(inputs) if region is None else region.middle, (self.targets, 1))
        self.offer(self.points.copy(), np.arange(self.targets))

    def _tops(self, targets: Array, gates: list[Array]) -> Array:
        """The output direction of each point; for `joint`, by power iteration."""
        tops = np.zeros((len(targets), self.layers[-1].size))
        tops[np.arange(len(targets)), targets] = 1
        for step in range(12 * self.joint):
            tops = tops + (step == 0) * self.random.standard_normal(tops.shape)
            tops = unit_rows(
                self.passes.forward(unit_rows(self.passes.backward(tops, gates)[0]), gates)[-1].astype(float)
            )
        return tops

    def _estimates(self, points: Array, targets: Array) -> tuple[Array, Array]:
        gates = [z > 0 for z in self.passes.forward(points)[:-1]]
        tops = self._tops(targets, gates)
        return np.linalg.norm(self.passes.backward(tops, gates)[0], 2 if self.euclidean else 1, axis=1), tops

    def offer(self, points: Array, targets: Array) -> None:
        with np.errstate(all="ignore"):
            points = np.nan_to_num(points) if self.region is None else self.region.project(np.nan_to_num(points))
            estimates, tops = self._estimates(points, targets)
            for target in np.unique(targets):
                own = np.flatnonzero(targets == target)
                for k in own[np.argsort(-estimates[own])[:3]]:
                    if estimates[k] > self.slopes[target] * (1 + 1e-6):
                        self._prove(points[k], target, tops[k])

    def _prove(self, point: Array, target: int, top: Array) -> None:
        if self.joint:  # the exact top singular vector of the Jacobian
            gates = [z > 0 for z in self.passes.forward(point[None])[:-1]]
            jacobian = np.nan_to_num(self.passes.backward(np.eye(len(top)), gates)[0]).astype(float)
            top = np.linalg.svd(jacobian, full_matrices=False)[0][:, 0] * (1 - 1e-12)
        for jitter in (0, 1e-9, 1e-5):  # a point on a kink has no slope
            moved = point + jitter * (np.abs(point).max() or 1) * self.random.standard_normal(len(point))
            moved = moved if self.region is None else self.region.project(moved)
            slope = slope_at(self.layers, moved, top, self.euclidean)
            if slope > self.slopes[target]:
                self.slopes[target], self.points[target] = slope, moved
            if slope > 0:
                return

    def realise(self, patterns: Array, targets: Array) -> Array:
        """Inputs that give the first layer about these sign patterns, by least squares."""
        first = self.layers[0]
        if 0 not in first.weights or first.size * self.passes.inputs > 4e6:
            return self.points[targets]
        lengths = row_norms(dense(first.weights[0].mid)) + 1e-300
        rows, signs = dense(first.weights[0].mid) / lengths, 2.0 * patterns - 1
        offsets = np.where(lengths[:, 0] > 1e-200, first.bias.mid / lengths[:, 0], 0)
        wide = len(rows) <= rows.shape[1]
        factor = linalg.cho_factor((rows @ rows.T if wide else rows.T @ rows) + 1e-9 * np.eye(min(rows.shape)))
        inverse = linalg.cho_solve(factor, rows) if wide else linalg.cho_solve(factor, rows.T).T
        margin = 0.1 * np.abs(offsets).mean() + 1e-3
        points = (signs * margin * 10 - offsets) @ inverse
        for _ in range(0 if wide and self.region is None else 30):
            points = points if self.region is None else self.region.project(points)
            points += (signs * np.maximum(margin - signs * (points @ rows.T + offsets), 0)) @ inverse
        self.offer(points, targets)
        return points

    def ascend(
        self,
        targets: Array,
        starts: Array | None,
        steps: int,
        deadline: Deadline,
        heat: tuple[float, float] = (-0.5, 1.1),
    ) -> None:
        """Ascend the slope under sigmoid gates, each point with its own falling temperature.

        The logarithms of the first temperatures lie within `heat`.
        """
        count, passes = len(targets), self.passes
        region = self.region or Box(np.full(passes.inputs, -1.0), np.ones(passes.inputs))
        # Without a region, each point lives in a box of its own size.
        sizes = np.ones((count, 1)) if self.region else 10 ** self.random.uniform(-0.5, 2.5, (count, 1))
        points = random_points(region, count, self.random)
        if starts is not None:
            sizes = sizes if self.region else np.abs(starts).max(axis=1, keepdims=True) * 1.2 + 1e-9
            points = region.project(starts / sizes)
        with np.errstate(all="ignore"):
            spreads = self._spreads(region, sizes)
            warmth = 10 ** self.random.uniform(*heat, (count, 1)).astype(passes.real)
            stride = 10 ** self.random.uniform(-0.8, -0.2, (count, 1)) * np.minimum(1, 3 * warmth)
            best, highest, velocity = points * sizes, np.zeros(count), np.zeros(points.shape, passes.real)
            tops = self._estimates(best, targets)[1]
            for step in range(steps):
                progress = step / steps
                hidden = passes.forward(points * sizes)[:-1]
                if progress > 0.6 or step % 10 == 0:
                    gradient = passes.backward(tops, [z > 0 for z in hidden])[0]
                    slopes = np.linalg.norm(gradient, 2 if self.euclidean else 1, axis=1)
                    best[slopes > highest], highest = ((points * sizes)[slopes > highest], np.fmax(highest, slopes))
                if deadline.passed:
                    break
                sharpness = [1 / (spread * (warmth * 0.03**progress)) for spread in spreads]
                gates = [0.5 + 0.5 * np.tanh(z * sharp) for z, sharp in zip(hidden, sharpness)]
                gradient, *derivatives = passes.backward(tops, gates)
                *tangents, output = passes.forward(unit_rows(gradient) if self.euclidean else np.sign(gradient), gates)
                tops = unit_rows(output) if self.joint else tops
                pulls = [v * g * u * (1 - u) * sharp for v, g, u, sharp in zip(derivatives, tangents, gates, sharpness)]
                velocity = 0.8 * velocity + unit_rows(np.nan_to_num(passes.backward(0 * tops, gates, pulls)[0]))
                direction = velocity / (np.abs(velocity).mean(axis=1, keepdims=True) + 1e-30)
                move = ascent_step(region, velocity) * (
                    1 if region.inner.center is not None else np.minimum(np.abs(direction), 2)
                )
                points = region.project(points + stride * 0.1**progress * move)
        self.offer(best, targets)

    def polish(self, targets: Array, steps: int, deadline: Deadline) -> None:
        """Anneal again from the best points, more gently each time."""
        for heat in ((-0.7, 0.0), (-1.2, -0.5), (-1.6, -0.9)):
            self.ascend(targets, self.points[targets], steps, deadline, heat)

    def _spreads(self, region: Region, sizes: Array) -> list[Array]:
        """How much each pre-activation varies over the region, per point."""
        typical = float(np.exp(np.log(sizes).mean()))
        samples = self.passes.forward(random_points(region, 16, self.random) * typical)[:-1]
        spreads = [z.std(axis=0) + 0.01 * z.std(axis=0).mean() + 1e-20 for z in samples]
        return [(spread * sizes / typical).astype(self.passes.real) for spread in spreads]
