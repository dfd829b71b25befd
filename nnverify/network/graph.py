"""A network: a directed acyclic graph of affine maps and activations."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nnverify.arithmetic.rounding import Interval, require_ieee_mode
from nnverify.arrays import Array, Matrix
from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.network.final import Final
from nnverify.network.layers import Affine, Layers


def as_floats(values: Any, what: str) -> Array:
    """Convert an array, nested list or torch tensor to float64. `what` names it in an error."""
    require_ieee_mode()
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of real numbers: {error}") from None


@dataclass(frozen=True)
class Port:
    """One of the tensors that a model's flat input or output is made of."""

    name: str
    shape: tuple[int, ...]


def shapes_agree(first: Sequence[int], second: Sequence[int]) -> bool:
    """Return whether one shape is the other with some neighbouring axes merged, so their entries are in one order."""
    theirs, ours = ({1, *itertools.accumulate(sizes, operator.mul)} for sizes in (first, second))
    return math.prod(first) == math.prod(second) and (theirs <= ours or ours <= theirs)


@dataclass(frozen=True)
class LiteralForm:
    """The unfused layers, which a model gives if each operator is lowered where it stands.

    They are `read` only on demand.
    """

    hidden_sizes: tuple[int, ...]
    read: Callable[[], tuple[Affine, ...]] | None


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network as `nnverify.load` returns it. Call it on a batch to get float64 outputs."""

    layers: tuple[Affine, ...]
    input_shape: tuple[int, ...]
    name: str = "network"
    notices: tuple[str, ...] = ()
    sha256: str = ""
    # The model in its own runtime, on flat rows, and the type that the runtime rounds inputs to.
    original: Callable[[Array], Array] | None = None
    input_type: Any = np.float64
    final: Final | None = None  # if set, the layers and `original` give only the scores that go into it
    classes: tuple[int | str, ...] = ()  # the model's own names for its classes, if it has any
    not_a_classifier: str = ""  # why the largest score is not the model's prediction, if it is not
    input_ports: tuple[Port, ...] = ()  # of an ONNX file
    output_ports: tuple[Port, ...] = ()
    with_whole_batch: Callable[[], "Network"] | None = None  # if one row of a fixed batch was read
    normalisation: Any = None  # if the layers begin with one that the model itself does not have
    features: tuple[Feature, ...] = ()  # if the model names its inputs
    _literal: LiteralForm | None = None  # the unfused layers, if they differ from `layers`
    _is_literal: bool = False  # if the unfused layers have replaced those that `load` gives
    _with_rows: Callable[[int], "Network"] | None = None  # for a whole batch, if the model leaves its size open
    _compare: Callable[[Array], None] | None = None  # raises `InputError` if its runtime disagrees at these inputs
    _read_again: Callable[[Any], "Network"] | None = None  # a module as it was loaded, but by this class of builder
    _up_to: Callable[[str], "Network"] | None = None  # reads the model up to the layer of this name
    _has_given_shape: bool = False  # if the user or the data chose the input's shape, and not the model's file
    _is_hash_rounded: bool = False  # if it covers weights that BLAS has multiplied, so it depends on the processor

    @property
    def input_size(self) -> int:
        return math.prod(self.input_shape)

    @property
    def output_size(self) -> int:
        return self.layers[-1].size

    @property
    def hidden_sizes(self) -> list[int]:
        return list(self._literal.hidden_sizes) if self._literal else [layer.size for layer in self.layers[:-1]]

    @property
    def _real_output_size(self) -> int:
        return self.output_size if self.final is None else len(self.final.outputs)

    @property
    def _stored_type(self) -> Any:
        """The type in which an input is written to a file. NumPy cannot read bfloat16 back."""
        return self.input_type if np.issubdtype(self.input_type, np.floating) else np.float32

    def _literally(self) -> "Network":
        """Return the same function in unfused layers, which the evidence of formats 1 and 2 is laid out for."""
        if self._literal is None:
            return self
        assert self._literal.read is not None
        whole = self.with_whole_batch
        return replace(
            self,
            layers=self._literal.read(),
            _literal=None,
            _is_literal=True,
            with_whole_batch=whole and (lambda: whole()._literally()),
        )

    def _rewritten(self, change: Callable[[Layers], tuple[Affine, ...]], **fields: Any) -> "Network":
        """Return a copy with `change` applied to the layers, fused and unfused. It may add hidden layers at the end."""
        layers, literal = change(self.layers), self._literal
        if literal is not None:
            added = (layer.size for layer in layers[len(self.layers) - 1 : -1])
            literal = LiteralForm((*literal.hidden_sizes, *added), lambda: change(self._literally().layers))
        return replace(self, layers=layers, _literal=literal, **fields)

    def _require_agreement_at(self, points: Array) -> None:
        """Raise `InputError` if the model's runtime disagrees with the layers at these points.

        A user's inputs may reach parts of the model that the test inputs of its reading did not.
        """
        if self._compare is not None:
            self._compare(points)

    def __call__(self, batch: ArrayLike) -> Array:
        """Return the model's outputs, of shape (N, outputs), for N inputs that are flat or in the model's own shape."""
        scores = self.scores(batch)
        return scores if self.final is None else self.final(scores)

    def scores(self, batch: ArrayLike) -> Array:
        """Return the inputs of a final Softmax, LogSoftmax, Sigmoid or Tanh. Without one, they are the outputs."""
        values = as_floats(batch, "the batch")
        size = self.input_size
        if values.size != size and (values.ndim < 2 or math.prod(values.shape[1:]) != size):
            raise InputError(f"{self.name} takes inputs of {size} values, not a batch of shape {values.shape}")
        self.require_shape(values.shape if values.size == size else values.shape[1:], "an input of the batch")
        return self.pre_activations(values.reshape(-1, size))[-1]

    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        if not shapes_agree(shape, self.input_shape):
            advice = "; put the channels where the model has them" if math.prod(shape) == self.input_size else ""
            raise InputError(f"{what} has shape {shape}, but {self.name} takes {self.input_shape}{advice}")

    def replay(self, points: Array) -> Array:
        """Return the scores as the model's own runtime computes them."""
        return self.scores(points) if self.original is None else self.original(points)

    def real_outputs(self, points: Array) -> Array:
        """Return the outputs as the model's own runtime computes them, with any final operator."""
        if self.final is None:
            return self.replay(points)
        return self(points) if self.final.original is None else self.final.original(points)

    def without_runtime(self) -> "Network":
        """Return a copy that can be sent to another process."""
        final = self.final and replace(self.final, original=None)
        literal = self._literal and replace(self._literal, read=None)
        unsent: dict[str, Any] = dict.fromkeys(
            ["original", "with_whole_batch", "_with_rows", "_compare", "_read_again", "_up_to"]
        )
        return replace(self, final=final, _literal=literal, **unsent)

    def pre_activations(self, points: Array) -> list[Array]:
        """Return the pre-activations of every layer, the output last."""
        sources, values = [points], []
        for layer in self.layers:
            values.append(layer(sources))
            sources.append(layer.activation(values[-1]))
        return values

    def observed(self, rows: Matrix) -> list[Affine]:
        """Return the layers of the function `rows @ output`."""
        return [*self.layers[:-1], self.layers[-1].combined(Interval(sparse.csr_array(rows)))]

    def __repr__(self) -> str:
        sizes = "-".join(map(str, [self.input_size, *self.hidden_sizes, self.output_size]))
        return f"Network({self.name!r}, {sizes})"
