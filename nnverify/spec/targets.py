"""The targets of a Lipschitz claim: single outputs, margins between two outputs, or the whole output vector."""

from collections.abc import Sequence
from dataclasses import dataclass

from scipy import sparse

from nnverify.arrays import Matrix, Vector
from nnverify.network.graph import Network

Target = tuple[int, ...]  # (output,) or, for a margin, (i, j)


def target_rows(targets: Sequence[Target], outputs: int) -> Matrix:
    """Return the matrix that maps the outputs to the targets."""
    entries = [(sign, row, k) for row, target in enumerate(targets) for k, sign in zip(target, (1.0, -1.0))]
    values, rows, columns = zip(*entries)
    return sparse.csr_array((values, (rows, columns)), shape=(len(targets), outputs))


def target_name(target: Target) -> str:
    return f"output {target[0]}" if len(target) == 1 else f"margin {target[0]}-{target[1]}"


def final_suffix(network: Network, after_final: bool) -> str:
    if network.final is None:
        return ""
    return f" {'after' if after_final else 'before'} {network.final.name}"


@dataclass(frozen=True)
class Witness:
    """A slope of at least `lower` at `point`. For a whole vector, along `direction` among its outputs."""

    lower: float
    point: Vector
    direction: Vector | None = None


@dataclass(frozen=True)
class TargetGroup:
    """Bounds for each target; or with `joint`, for the vector of all outputs. There may be no witnesses."""

    targets: tuple[Target, ...]
    joint: bool
    upper: tuple[float, ...]
    witnesses: tuple[Witness, ...] = ()

    def __post_init__(self) -> None:
        count = 1 if self.joint else len(self.targets)
        if not self.targets or any(len(t) not in (1, 2) or len(set(t)) < len(t) for t in self.targets):
            raise ValueError("its targets are malformed")
        if len(self.upper) != count or len(self.witnesses) not in (0, count):
            raise ValueError("it does not have one bound for each target")

    def require_outputs(self, count: int) -> None:
        is_whole = self.targets == tuple((k,) for k in range(count))
        if max(map(max, self.targets)) >= count or (self.joint and not is_whole):
            raise ValueError("its targets are malformed")
