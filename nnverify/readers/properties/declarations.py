"""The variables of a property: one by one in VNN-LIB 1.0, and as a network's tensors in 2.0.

Either way, a variable is an entry of the flat input or output, which runs through all networks in their order.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import quoted
from nnverify.readers.properties.syntax import SyntaxNode

Variable = tuple[str, int]  # ("X" or "Y", index)
MAX_VARIABLES = 5_000_000
_SINGLE = re.compile(r"([XY])_(0|[1-9]\d{0,8})", re.ASCII)
_ENTRY = re.compile(r"([A-Za-z]\w*)?(?:\[\s*((?:\d{1,9}\s*,\s*)*\d{1,9})?\s*\])?", re.ASCII)
_KINDS = {"declare-input": "X", "declare-output": "Y"}
_FLOATS = ("float16", "float32", "float64")


@dataclass
class DeclaredTensor:
    """An input or output that a property declares. `port` is the model's name for it, if the property gives one."""

    kind: str
    name: str
    shape: tuple[int, ...]
    port: str
    line: int
    start: int = 0
    number_type: str = "Real"


@dataclass
class DeclaredNetwork:
    name: str
    line: int
    tensors: list[DeclaredTensor] = field(default_factory=list)
    equal_to: str = ""
    isomorphic_to: str = ""

    def of_kind(self, kind: str) -> list[DeclaredTensor]:
        return [tensor for tensor in self.tensors if tensor.kind == kind]


def _name_and_numbers(word: str) -> tuple[str, tuple[int, ...]]:
    match = _ENTRY.fullmatch(word)
    if match is None:
        return word, ()
    return match[1] or "", tuple(map(int, match[2].split(","))) if match[2] else ()


class Declarations:
    """The variables and networks that a property declares. `lines` has the line on which each variable is declared.

    The variable ("P", k) is a product. `products` has its k and its two factors, by those factors in any order.
    """

    def __init__(self) -> None:
        self.products: dict[frozenset, tuple[int, Any, Any]] = {}
        self.lines: dict[Variable, int] = {}
        self.tensors: dict[str, DeclaredTensor] = {}
        self.networks: list[DeclaredNetwork] = []
        self.notices: list[str] = []

    def find(self, word: str) -> Variable | None:
        if not self.tensors:
            match = _SINGLE.fullmatch(word)
            return (match[1], int(match[2])) if match and (match[1], int(match[2])) in self.lines else None
        name, indices = _name_and_numbers(word)
        tensor = self.tensors.get(name)
        if tensor is None or len(indices) != len(tensor.shape) or any(map(int.__ge__, indices, tensor.shape)):
            return None
        flat = 0
        for index, size in zip(indices, tensor.shape):
            flat = flat * size + index
        return tensor.kind, tensor.start + flat

    def label(self, variable: Variable) -> str:
        """Return the variable's name as the file writes it."""
        kind, k = variable
        for tensor in self.tensors.values():
            if tensor.kind == kind and 0 <= k - tensor.start < math.prod(tensor.shape):
                indices = ",".join(map(str, np.unravel_index(k - tensor.start, tensor.shape)))
                return f"{tensor.name}[{indices}]" if tensor.shape else tensor.name
        return f"{kind}_{k}"

    def assignment(self, inputs: Array, outputs: Array) -> str:
        """Write a counterexample as the property's version of VNN-LIB asks: in pairs for 1.0, by tensors for 2.0."""
        values = {"X": inputs, "Y": outputs}
        texts = {kind: [np.format_float_positional(value, trim="0") for value in row] for kind, row in values.items()}
        if not self.tensors:
            pairs = (f"({kind}_{k} {text})" for kind in texts for k, text in enumerate(texts[kind]))
            return "(" + "\n ".join(pairs) + ")\n"
        lines = []
        for tensor in self.tensors.values():
            lines.append(f"{tensor.name} {tensor.number_type} [{','.join(map(str, tensor.shape))}]")
            lines += texts[tensor.kind][tensor.start : tensor.start + math.prod(tensor.shape)]
        return "\n".join(lines) + "\n"

    def declare_single(self, command: SyntaxNode) -> None:
        words = [item.word for item in command.items[1:] if item.word or item.items]
        if self.tensors and len(words) == 2:
            self._extend(command, words[0])
            return
        if len(words) != 2 or words[1] != "Real" or not (match := _SINGLE.fullmatch(words[0])):
            raise command.fault("expected a declaration such as (declare-const X_0 Real) or (declare-const Y_0 Real)")
        if (match[1], int(match[2])) in self.lines:
            raise command.fault(f"{words[0]} is declared twice")
        self.lines[match[1], int(match[2])] = command.line

    def _extend(self, command: SyntaxNode, word: str) -> None:
        """Add an entry to a flat tensor.

        Files converted from 1.0 may declare an empty tensor, and then its entries one by one.
        """
        name, indices = _name_and_numbers(word)
        tensor = self.tensors.get(name)
        if tensor is None or len(indices) != 1 or indices != tensor.shape or len(self._of_kind(tensor.kind)) > 1:
            raise command.fault(f"{quoted(word)} is declared outside its network")
        tensor.shape = (indices[0] + 1,)
        self.lines[tensor.kind, indices[0]] = command.line

    def declare_network(self, command: SyntaxNode) -> None:
        name = command.items[1].word if len(command.items) > 1 else ""
        if self.lines and not self.networks:
            raise command.fault("a network cannot be declared beside single variables")
        if not name or name in (network.name for network in self.networks):
            raise command.fault("each network needs a name of its own")
        network = DeclaredNetwork(name, command.line)
        for part in command.items[2:]:
            if part.head in _KINDS:
                network.tensors.append(self._declare_tensor(part))
            elif part.head == "equal-to":
                network.equal_to = self._earlier_network(part)
            elif part.head == "isomorphic-to":
                network.isomorphic_to = self._earlier_network(part)
            else:
                raise part.fault(f"only inputs and outputs can be declared, not {quoted(part.head or part.word)}")
        self.networks.append(network)

    def _earlier_network(self, part: SyntaxNode) -> str:
        if len(part.items) != 2 or part.items[1].word not in (network.name for network in self.networks):
            raise part.fault(f"{part.head} needs the name of an earlier network")
        return part.items[1].word

    def _declare_tensor(self, part: SyntaxNode) -> DeclaredTensor:
        words = [item.word for item in part.items[1:]]
        if part.head == "declare-input" and "initialized" in words[3:]:  # the property says what it may be all the same
            words = [*words[:3], *(word for word in words[3:] if word != "initialized")]
        has_shape = len(words) in (3, 4) and words[2].startswith("[") and _ENTRY.fullmatch(words[2])
        if not has_shape or not all(word.startswith('"') for word in words[3:]):
            raise part.fault(f"expected ({part.head} NAME Real [SIZES]), with or without its ONNX name in quotes")
        name, number_type, sizes, *port = words
        if number_type.lower() not in ("real", *_FLOATS):
            raise part.fault(f"only real and floating-point tensors are read, not {quoted(number_type)}")
        if number_type.lower() in _FLOATS:
            self.notices.append(f"{name} is declared as {number_type}, and is read as real numbers")
        if name in self.tensors:
            raise part.fault(f"{name} is declared twice")
        kind, shape = _KINDS[part.head], _name_and_numbers(sizes)[1]
        if len(self.lines) + math.prod(shape) > MAX_VARIABLES:
            raise part.fault(f"the property is past the limit of {MAX_VARIABLES:,} variables")
        start = sum(math.prod(other.shape) for other in self._of_kind(kind))
        self.tensors[name] = DeclaredTensor(kind, name, shape, "".join(port).strip('"'), part.line, start, number_type)
        self.lines |= {(kind, start + k): part.line for k in range(math.prod(shape))}
        return self.tensors[name]

    def _of_kind(self, kind: str) -> list[DeclaredTensor]:
        return [tensor for tensor in self.tensors.values() if tensor.kind == kind]
