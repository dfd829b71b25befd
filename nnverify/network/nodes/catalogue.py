"""The curves and the step functions, by the names under which the model readers ask for them."""

from collections.abc import Callable

from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.jumps import Floor, Round, Sign, Step
from nnverify.network.nodes.smooth.elementary import Atan, Cos, Exp, Log, Power, Sin, Tan
from nnverify.network.nodes.smooth.functions import (
    CutSoftplus,
    Elu,
    Erf,
    Gelu,
    Hardswish,
    Sigmoid,
    Silu,
    Softplus,
    Tanh,
    TanhGelu,
)

_CLASSES = (
    Atan, Cos, Exp, Log, Power, Sin, Tan, Floor, Round, Sign, Step,
    CutSoftplus, Elu, Erf, Gelu, Hardswish, Sigmoid, Silu, Softplus, Tanh, TanhGelu,
)  # fmt: skip
ACTIVATIONS: dict[str, Callable[..., Activation]] = {cls.__name__: cls for cls in _CLASSES}
