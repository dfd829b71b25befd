"""Read the sparse SDPA format: minimise c'x where the sum of x_i F_i, less F_0, is positive semidefinite."""

import re

import numpy as np

from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.proof.conic.program import Blocks, Program
from nnverify.readers.files import read_text


def read_sdpa(path: PathLike) -> Program:
    """Read an SDPA file as a conic program, which maximises -c'x."""
    lines = [re.sub(r"[,(){}]", " ", line).split() for line in read_text(path).split("\n")]
    lines = [line for line in lines if line and line[0][0] not in '*"']
    try:
        count = int(lines[0][0])
        sizes = [int(size) for size in lines[2][: int(lines[1][0])]]
        numbers = np.array([word for line in lines[3:] for word in line], dtype=float)
        *indices, value = numbers[count:].reshape(-1, 5).T
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: not a sparse SDPA file ({error})") from None
    variable, block, first, second = np.array(indices, dtype=int) - [[0], [1], [1], [1]]
    groups: list[Blocks] = []
    for size in sizes:  # a negative size means a diagonal block
        groups.append(Blocks(groups[-1].rows.stop if groups else 1, max(1, -size), max(1, size)))
    below = np.maximum(first, second)
    beside = np.minimum(first, second)
    place = np.where(np.array(sizes)[block] < 0, below, below * (below + 1) // 2 + beside)
    row = np.concatenate([np.zeros(count, int), np.array([group.start for group in groups])[block] + place])
    column = np.concatenate([np.arange(1, count + 1), variable])
    value = np.concatenate([-numbers[:count], np.where(variable == 0, -value, value)])
    limits = np.concatenate([[1.0], np.full(count, np.inf)])
    return Program(
        row=row,
        column=column,
        value=value,
        error=np.zeros(len(value)),
        equalities=0,
        inequalities=0,
        blocks=tuple(groups),
        limits=limits,
        pairs=np.zeros((0, 2), int),
        forms=np.zeros((0, 0)),
        variable_limits=np.zeros(0),
    )
