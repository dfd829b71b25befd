"""What the training tools cost, and how `LipschitzBounded` compares with deel-torchlip. All on one thread."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring import markdown_table

import nnverify
from nnverify.readers.data.datasets import read_dataset

BATCH, REPEATS = 128, 12
SECONDS, RADIUS, TEMPERATURE = 20.0, 0.5, 8.0  # of each training in the comparison
IMAGE = (1, 28, 28)


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _digits(data: Path, part: str) -> tuple[Any, Any]:
    import torch

    read = read_dataset(data / "mnist" / f"{part}-images-idx3-ubyte.gz")
    return torch.tensor(read.values).reshape(-1, *IMAGE) / 255, torch.tensor(read.labels).long()


def _strided(convolution: Any, linear: Any, activation: Any) -> Any:
    from torch import nn

    features = [convolution(1, 16, 4, 2, 1), activation(), convolution(16, 32, 4, 2, 1), activation(), nn.Flatten()]
    return nn.Sequential(*features, linear(1568, 100), activation(), linear(100, 10))


def _step_seconds(model: Any, loss: Callable[[], Any]) -> float:
    """The median CPU time of a step with Adam. Its rate is zero, so that each tool sees the same weights."""
    import torch

    optimiser, times = torch.optim.Adam(model.parameters(), 0.0), []
    for _ in range(REPEATS):
        began = time.process_time()
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        times.append(time.process_time() - began)
    return float(np.median(times))


def _costs(model: Any, images: Any, labels: Any) -> list[str]:
    from torch.nn.functional import cross_entropy

    from nnverify.training import LipschitzBounded, LipschitzPenalty, adversarial_examples, relaxation_loss

    def attacked() -> Any:
        return cross_entropy(model(adversarial_examples(model, images, labels, 0.1, clip=(0, 1), steps=2)), labels)

    penalty, bounded = LipschitzPenalty(model, IMAGE, margin="all"), LipschitzBounded(model, input_shape=IMAGE)
    losses = (
        lambda: cross_entropy(model(images), labels),
        lambda: cross_entropy(model(images), labels) + penalty(),
        lambda: cross_entropy(bounded(images), labels),
        attacked,
        lambda: relaxation_loss(model, images, labels, 1.58, norm=2, clip=(0, 1)),
        lambda: relaxation_loss(model, images, labels, 0.1, clip=(0, 1)),
    )
    plain, with_penalty, divided, attack, *relaxed = (_step_seconds(model, loss) for loss in losses)
    ratios = (with_penalty / plain, divided / plain, 1000 * attack, *(seconds / attack for seconds in relaxed))
    return [f"{figure:.1f}" for figure in (1000 * plain, *ratios)]


def training(data: Path, unit: float, scratch: Path) -> str:
    from torch import nn

    with _one_torch_thread():
        images, labels = (part[:BATCH] for part in _digits(data, "train"))
        pooling = [nn.Conv2d(1, 6, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(6, 16, 5), nn.ReLU()]
        dense = [nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)]
        models = {
            "784-500-10": nn.Sequential(nn.Flatten(), nn.Linear(784, 500), nn.ReLU(), nn.Linear(500, 10)),
            "two strided convolutions": _strided(nn.Conv2d, nn.Linear, nn.ReLU),
            "LeNet-5": nn.Sequential(*pooling, nn.MaxPool2d(2), nn.Flatten(), *dense),
        }
        rows = [[name, *_costs(model, images, labels)] for name, model in models.items()]
    header = [f"network, batch {BATCH}", "plain step, ms", "penalty on all margins, in plain steps"]
    header += ["`LipschitzBounded`", "two-step adversarial step, ms", "`relaxation_loss` in l2, in those", "in l-inf"]
    return markdown_table(header, rows)


def _trained(model: Any, rate: float, images: Any, labels: Any) -> int:
    """Train for `SECONDS` of CPU time, with a rate that falls to zero. Return the number of steps."""
    import torch

    optimiser, began, steps = torch.optim.Adam(model.parameters()), time.process_time(), 0
    while (done := (time.process_time() - began) / SECONDS) < 1:
        optimiser.param_groups[0]["lr"] = rate * (1 - done)
        batch = torch.randint(len(images), (BATCH,))
        raised = math.sqrt(2) * RADIUS * (1 - torch.eye(10)[labels[batch]])
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(TEMPERATURE * (model(images[batch]) + raised), labels[batch]).backward()
        optimiser.step()
        steps += 1
    return steps


def _certified(model: Any, constant: float, images: Any, labels: Any) -> list[str]:
    """The clean accuracy, and the share of inputs whose margin exceeds what the constant allows in the radius."""
    scores = model.eval()(images).detach()
    margins = scores.gather(1, labels[:, None])[:, 0] - scores.scatter(1, labels[:, None], -math.inf).amax(1)
    return [f"{100 * (margins > least).float().mean():.1f}" for least in (0, math.sqrt(2) * RADIUS * constant)]


def _pair_sort() -> Any:
    import torch

    class PairSort(torch.nn.Module):
        def forward(self, values: Any) -> Any:
            first, second = values.chunk(2, 1)
            return torch.cat([torch.minimum(first, second), torch.maximum(first, second)], 1)

    return PairSort()


def bounded_training(data: Path, unit: float, scratch: Path) -> str:
    from torch import nn

    from nnverify.training import LipschitzBounded

    rows = []
    with _one_torch_thread():
        train, test = (_digits(data, part) for part in ("train", "t10k"))
        for name, activation in (("ReLUs", nn.ReLU), ("sorts in pairs", _pair_sort)):
            bounded = LipschitzBounded(_strided(nn.Conv2d, nn.Linear, activation), input_shape=IMAGE)
            steps, began = _trained(bounded, 2e-3, *train), time.process_time()
            plain, proof = bounded.finish()
            figures = [
                f"{time.process_time() - began:.0f}",
                f"{proof.lower:.3f}",
                *_certified(plain, proof.upper, *test),
            ]
            rows.append([f"`LipschitzBounded`, {name}", steps, *figures])
        if find_spec("deel"):
            from deel import torchlip

            model = _strided(torchlip.SpectralConv2d, torchlip.SpectralLinear, torchlip.GroupSort2)
            steps = _trained(model, 2e-3, *train)
            slope = nnverify.lipschitz(model.eval(), joint=True, norm=2, method="product", input_shape=IMAGE).lower
            rows.append(["deel-torchlip, sorts in pairs", steps, "", f"{slope:.3f}", *_certified(model, 1.0, *test)])
    header = [f"trained for {SECONDS:.0f} CPU seconds", "steps", "seconds to prove", "steepest slope found"]
    return markdown_table([*header, "clean, %", f"certified at l2 {RADIUS}, %"], rows)


SECTIONS = (training, bounded_training)
