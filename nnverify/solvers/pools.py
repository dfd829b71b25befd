"""The choice of which library's BLAS gets the cores."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from nnverify.cores import blas_limits


def one_pool(owner: str = "numpy") -> AbstractContextManager[None]:
    """Leave the cores to the BLAS of "numpy" or of "scipy". Each wheel brings a pool, and two busy pools fight."""
    other = "scipy" if owner == "numpy" else "numpy"

    def choose(pools: list[Any]) -> list[int]:
        most = max((pool.num_threads for pool in pools), default=1)  # so that an inner call can swap them
        paths = (pool.filepath for pool in pools)
        return [1 if other in Path(path).parts[-3:-1] or f"{other}.libs" in path else most for path in paths]

    return blas_limits.of(choose)
