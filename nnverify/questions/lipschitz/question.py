"""What `lipschitz` is asked."""

from dataclasses import dataclass
from typing import Any

from nnverify.network.norms import Norm
from nnverify.network.regions import Region


@dataclass(frozen=True, kw_only=True)
class Question:
    """The arguments of `lipschitz` that say what to bound."""

    norm: Norm
    output: Any = None
    margin: Any = None
    joint: bool = False
    after_final: bool | None = None
    region: Region | None = None

    @property
    def euclidean(self) -> bool:
        return self.norm == "2"
