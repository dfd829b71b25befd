"""PGD: search a region for an input at which a group of outputs is all positive.

Groups are rows of a mask, `members`.
"""

from dataclasses import dataclass, replace

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, unit_rows
from nnverify.deadlines import Deadline
from nnverify.network.regions import Region
from nnverify.prover.attacks.moves import ascent_step, random_points
from nnverify.solvers.passes import Passes

_MOMENTUM = 0.6
_FEWEST_STEPS = 6
_SOFTNESSES = (0.0, 0.3, 0.1, 1.0)  # of the gates, relative to a layer's mean size; the starts take them in turn
_LONGEST_HARD_STEP = 0.1  # a run that starts with shorter steps only polishes, and uses exact derivatives
_SHRINKING, _FINEST_SHARE = 27, 0.0012  # the last step is this over the squared count, times the first
_CLEAR_VIOLATION = 1e-3  # relative to the largest output
_CENTRE_WEIGHT = 0.75  # each group's first start lies this much nearer the middle


@dataclass(frozen=True)
class Attack:
    """The budget of PGD.

    It makes `restarts` runs of `steps` on each of the likeliest `groups`, from the best of any random `samples`.
    """

    restarts: int
    steps: int
    groups: int | None = None
    samples: int = 0

    def within(self, point_steps: float) -> "Attack":
        """Return an attack within this many steps of single points: with fewer restarts, and then fewer steps."""
        groups = self.groups or 1
        restarts = int(np.clip(point_steps / (groups * self.steps), 1, self.restarts))
        return replace(self, restarts=restarts, steps=int(np.clip(point_steps / groups, _FEWEST_STEPS, self.steps)))


def starting_points(
    passes: Passes, region: Region, members: Array, attack: Attack, random: np.random.Generator
) -> Array:
    """Return `attack.restarts` starting points for each group."""
    if not attack.samples:
        starts = random_points(region, len(members) * attack.restarts, random)
        starts[:: attack.restarts] += _CENTRE_WEIGHT * (region.middle - starts[:: attack.restarts])
        return starts
    points = random_points(region, max(attack.samples, attack.restarts), random)
    outputs = passes.forward(points)[-1]
    ranked = (np.argsort(-outputs[:, mask].min(axis=1, initial=np.inf)) for mask in members)
    return np.concatenate([points[order[: attack.restarts]] for order in ranked])


def run_pgd(
    passes: Passes,
    region: Region,
    members: Array,
    starts: Array,
    lengths: Array,
    deadline: Deadline,
    stops_at_violation: bool = True,
) -> tuple[Array, Array]:
    """Run projected gradient ascent on the least output of each start's group. Return the best points and values."""
    points = region.project(starts)
    rows = np.arange(len(starts))
    best = points.copy()
    values = np.full(len(starts), -np.inf)
    velocity = np.zeros(starts.shape, passes.real)
    softness = np.resize(np.array(_SOFTNESSES if lengths[0] > _LONGEST_HARD_STEP else 0, passes.real), (len(starts), 1))
    with np.errstate(all="ignore"):
        for step, length in enumerate(lengths.tolist()):
            *hidden, outputs = passes.forward(points)
            least = np.where(members, outputs, np.inf).argmin(axis=1)
            better = outputs[rows, least] > values
            best[better] = points[better]
            values[better] = outputs[rows, least][better]
            if deadline.passed or (
                stops_at_violation and step and values.max() > _CLEAR_VIOLATION * np.abs(outputs).max()
            ):
                break
            top = np.zeros_like(outputs)
            top[rows, least] = 1
            cooled = softness * (1 - step / len(lengths)) ** 2
            sharpness = (1 / (cooled * np.abs(z).mean(axis=1, keepdims=True) + NEAR_ZERO) for z in hidden)
            gates = passes.soft_gates(hidden, sharpness)
            velocity = _MOMENTUM * velocity + unit_rows(passes.backward(top, gates)[0])
            points = region.project(points + length * ascent_step(region, np.nan_to_num(velocity)))
    return best, values


def step_lengths(steps: int, first: float = 0.5) -> Array:
    """Return falling step lengths, as shares of the region's radius. A longer run ends with finer steps."""
    shrinking = max(_FINEST_SHARE, _SHRINKING / steps**2)
    return np.geomspace(first, first * shrinking, steps)
