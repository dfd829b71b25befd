"""Train the MNIST classifiers in models/. Seeded; settings were chosen on the last 5,000 training images.

Usage: python scripts/train_models.py MNIST_FOLDER [NAME ...]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import nn

from nnverify.readers.data.datasets import read_dataset
from nnverify.training import LipschitzBounded, LipschitzPenalty, Monitor, adversarial_examples, interval_loss

RADIUS, BATCH, HELD_OUT = 0.1, 256, 5000
RAMP = 0.3  # of the steps, over which the radius of a ramped recipe grows
TEMPERATURE = 8.0  # scores with a Lipschitz constant of 1 are too flat for the plain cross-entropy


@dataclass(frozen=True)
class Recipe:
    build: Callable[[], nn.Module]
    epochs: int
    attack_radius: float = 0.0
    penalty_weight: float = 0.0
    shape: tuple[int, ...] = (784,)
    attack_steps: int = 1
    penalty_every: int = 1  # steps; the weight grows to match
    distortion: float = 0.0
    box_share: float = 0.0  # of the attack's radius, for the interval loss
    is_ramped: bool = False
    bounded_radius: float = 0.0  # in l2; to train for it, the Lipschitz constant is held at 1
    batch: int = BATCH
    learning_rate: float = 6e-3


def wide() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 500), nn.ReLU(), nn.Linear(500, 10))


def small() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, 10))


def two_convolutions() -> nn.Module:
    features = [nn.Conv2d(1, 32, 4, 2, 1), nn.ReLU(), nn.Conv2d(32, 32, 4, 2, 1), nn.ReLU(), nn.Flatten()]
    model = nn.Sequential(*features, nn.Linear(1568, 256), nn.ReLU(), nn.Linear(256, 10))
    return model.to(memory_format=torch.channels_last)


def lenet5() -> nn.Module:
    features = [
        nn.Conv2d(1, 6, 5, padding=2),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(6, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
    ]
    dense = [nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)]
    return nn.Sequential(*features, nn.Flatten(), *dense)


CNN = Recipe(
    two_convolutions,
    epochs=45,
    attack_radius=0.115,
    shape=(1, 28, 28),
    attack_steps=1,
    distortion=0.07,
    is_ramped=True,
    batch=128,
    learning_rate=2e-3,
)
LENET = Recipe(lenet5, 5, shape=(1, 28, 28), batch=128, learning_rate=2e-3)
RECIPES = {
    "mnist_lenet5": LENET,
    "mnist_lenet5_bounded": replace(LENET, bounded_radius=0.5),
    "mnist_cnn": replace(CNN, box_share=0.15),
    "mnist_cnn_adversarial": CNN,
    "mnist_certified": Recipe(wide, 120, 0.11, 0.0007, attack_steps=2, penalty_every=4, distortion=0.06),
    "mnist_small": Recipe(small, 10, 0.1, 0.002),
}


def distorted(images: torch.Tensor, amount: float, warp: float = 0.0) -> torch.Tensor:
    """Each digit under a small affine map and a smooth warp. Taking the nearest pixel keeps the strokes sharp."""
    maps = torch.eye(2, 3) + amount * (2 * torch.rand(len(images), 2, 3) - 1)
    shape = (len(images), 1, 28, 28)
    grid = nn.functional.affine_grid(maps, shape, align_corners=False)
    if warp:
        shifts = warp * (2 * torch.rand(len(images), 2, 5, 5) - 1)
        grid += nn.functional.interpolate(shifts, 28, mode="bilinear", align_corners=True).permute(0, 2, 3, 1)
    return nn.functional.grid_sample(images.view(shape), grid, "nearest", align_corners=False).view(images.shape)


def data_loss(
    recipe: Recipe, model: nn.Module, inputs: torch.Tensor, labels: torch.Tensor, done: float
) -> torch.Tensor:
    radius = recipe.attack_radius * (min(1.0, done / RAMP) if recipe.is_ramped else 1.0)
    if recipe.bounded_radius:  # within that radius, a margin moves by at most its product with the root of 2
        raised = math.sqrt(2) * recipe.bounded_radius * (1 - nn.functional.one_hot(labels, 10))
        return nn.functional.cross_entropy(TEMPERATURE * (model(inputs) + raised), labels)
    if recipe.box_share:
        return interval_loss(
            model, inputs, labels, radius, clip=(0, 1), share=recipe.box_share, steps=recipe.attack_steps
        )
    if radius:
        inputs = adversarial_examples(model, inputs, labels, radius, clip=(0, 1), steps=recipe.attack_steps)
    return nn.functional.cross_entropy(model(inputs), labels)


def train(recipe: Recipe, images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    model = LipschitzBounded(recipe.build(), input_shape=recipe.shape) if recipe.bounded_radius else recipe.build()
    penalty = LipschitzPenalty(model, recipe.shape, margin="all", rank=6) if recipe.penalty_weight else None
    torch.set_flush_denormal(True)  # Adam's averages for pixels that are always zero would slow each step
    optimiser = torch.optim.Adam(model.parameters(), fused=True)
    batches = len(images) // recipe.batch
    steps = recipe.epochs * batches
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, recipe.learning_rate, total_steps=steps, pct_start=0.15)
    for epoch in range(recipe.epochs):
        for step, batch in enumerate(torch.randperm(len(images))[: batches * recipe.batch].split(recipe.batch)):
            inputs = distorted(images[batch], recipe.distortion) if recipe.distortion else images[batch]
            loss = data_loss(recipe, model, inputs, labels[batch], done=(epoch * batches + step + 1) / steps)
            if penalty is not None and step % recipe.penalty_every == 0:
                loss = loss + recipe.penalty_weight * recipe.penalty_every * penalty()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        print(f"  epoch {epoch + 1}: the last loss is {loss.item():.3f}", flush=True)
    torch.set_flush_denormal(False)  # proofs need subnormal numbers
    if penalty is not None:
        print(f"  the penalty estimates {penalty().item():.4f}; proved: {penalty.bound():.4f}")
    return model.finish().module if recipe.bounded_radius else model.eval()


def export(model: nn.Module, example: torch.Tensor, path: Path) -> None:
    axes = {"image": {0: "batch"}, "scores": {0: "batch"}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            model, (example,), path, input_names=["image"], output_names=["scores"], dynamic_axes=axes, dynamo=False
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", type=Path, help="a folder with train-images-idx3-ubyte.gz and its labels")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(RECIPES)}; by default all")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent.parent / "models")
    options = parser.parse_args()
    data = read_dataset(options.mnist / "train-images-idx3-ubyte.gz")
    labels = torch.tensor(data.labels).long()
    for name in options.names or RECIPES:
        print(name)
        recipe = RECIPES[name]
        began = time.monotonic()
        images = torch.tensor(data.values).reshape(-1, *recipe.shape) / 255
        model = train(recipe, images[:-HELD_OUT], labels[:-HELD_OUT])
        print(f"  trained in {time.monotonic() - began:.0f} s")
        export(model, images[:1], options.out / f"{name}.onnx")
        print(
            "  held out:", Monitor(model, images[-300:], labels[-300:], eps=RADIUS, seconds=20, clip=(0, 1)).measure()
        )


if __name__ == "__main__":
    main()
