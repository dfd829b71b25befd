"""Train the two MNIST classifiers in models/ that use `relaxation_loss`. Seeded, and meant for one core.

The settings were chosen on the last 5,000 training images, which are held out. Muon needs PyTorch 2.9.

Usage: python scripts/train_records.py MNIST_FOLDER [NAME ...]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import onnx
import torch
from torch import nn
from train_models import HELD_OUT, distorted, export, two_convolutions

from nnverify.readers.data.datasets import read_dataset
from nnverify.training import adversarial_examples, relaxation_loss

MODELS = Path(__file__).parent.parent / "models"
WARM_UP = 100  # steps, over which the learning rate grows, and the radius of the attacks
DECAY = 0.7  # the last share of the steps, over which the learning rate falls to zero
UNDISTORTED = 0.05  # the last share of the steps


@dataclass(frozen=True)
class Stage:
    """Each step draws so many images, and trains on the `kept` ones with the highest plain loss."""

    steps: int
    drawn: int
    kept: int
    rank: int = 0  # of the relaxation; 0 is adversarial training with two steps
    sweeps: int = 0
    hardest: float = 1.0


@dataclass(frozen=True)
class Recipe:
    start: Callable[[], nn.Module]
    norm: str
    radius: float
    clip: tuple[float, float] | None
    stages: tuple[Stage, ...]
    distortion: float
    warp: float
    saturation: float  # the loss of an image never exceeds 1 over this, so that hopeless ones cost no capacity
    adam_rate: float
    muon_rate: float  # for the wide dense layer
    muon_decay: float


def one_convolution() -> nn.Module:
    layers = [nn.Conv2d(1, 16, 5, stride=2, padding=1), nn.ReLU(), nn.Flatten(), nn.Linear(2704, 256), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(256, 10))


class Contrast(nn.Module):
    """Stretches the greys from 0.2 to 0.8 over the whole range. A small change of black or white then has no effect."""

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return 1 - (1 - ((images - 0.2) / 0.6).relu()).relu()


def stored_cnn() -> nn.Module:
    """Return `mnist_cnn_adversarial` of train_models.py, with its stored weights, behind a `Contrast`."""
    model, stored = two_convolutions(), onnx.load(MODELS / "mnist_cnn_adversarial.onnx").graph.initializer
    model.load_state_dict({tensor.name: torch.tensor(onnx.numpy_helper.to_array(tensor)) for tensor in stored})
    return nn.Sequential(Contrast(), *model)


RECIPES = {
    "mnist_l2": Recipe(
        one_convolution,
        norm="2",
        radius=1.68,
        clip=None,
        stages=(Stage(1200, 256, 256), Stage(6000, 320, 128, rank=3, sweeps=4), Stage(2000, 384, 128, 4, 7)),
        distortion=0.06,
        warp=0.0,
        saturation=0.7,
        adam_rate=2e-3,
        muon_rate=4e-3,
        muon_decay=0.3,
    ),
    "mnist_linf": Recipe(
        stored_cnn,
        norm="inf",
        radius=0.12,
        clip=(0, 1),
        stages=(Stage(1600, 256, 256, rank=3, sweeps=3, hardest=0.125),),
        distortion=0.07,
        warp=0.09,
        saturation=0.1,
        adam_rate=3e-4,
        muon_rate=7e-4,
        muon_decay=0.1,
    ),
}


def step_loss(
    recipe: Recipe, stage: Stage, model: nn.Module, images: torch.Tensor, labels: torch.Tensor, ramp: float
) -> torch.Tensor:
    if stage.kept < stage.drawn:
        with torch.no_grad():
            hardest = nn.functional.cross_entropy(model(images), labels, reduction="none").topk(stage.kept).indices
        images, labels = images[hardest], labels[hardest]
    threat = {"norm": recipe.norm, "clip": recipe.clip}
    if not stage.rank:
        attacked = adversarial_examples(model, images, labels, ramp * recipe.radius, **threat, steps=2)
        return nn.functional.cross_entropy(model(attacked), labels)
    search = {"rank": stage.rank, "sweeps": stage.sweeps, "hardest": stage.hardest}
    losses = relaxation_loss(model, images, labels, recipe.radius, **threat, **search, reduction="none")
    return -torch.expm1(-recipe.saturation * losses).mean() / recipe.saturation


def train(recipe: Recipe, images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    model, began = recipe.start(), time.process_time()
    widest = max(model.parameters(), key=torch.numel)
    optimisers = [
        torch.optim.Adam([weight for weight in model.parameters() if weight is not widest], recipe.adam_rate),
        torch.optim.Muon(
            [widest], recipe.muon_rate, recipe.muon_decay, momentum=0.9, ns_steps=4, adjust_lr_fn="match_rms_adamw"
        ),
    ]
    plan = [stage for stage in recipe.stages for _ in range(stage.steps)]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimiser, lambda k: min((k + 1) / WARM_UP, 1, (1 - k / len(plan)) / DECAY))
        for optimiser in optimisers
    ]
    for step, stage in enumerate(plan, 1):
        drawn = torch.randint(len(images), (stage.drawn,))
        is_distorted = step <= (1 - UNDISTORTED) * len(plan)
        batch = distorted(images[drawn], recipe.distortion, recipe.warp) if is_distorted else images[drawn]
        model.zero_grad()
        step_loss(recipe, stage, model, batch, labels[drawn], ramp=min(1, step / WARM_UP)).backward()
        for optimiser, schedule in zip(optimisers, schedules):
            optimiser.step()
            schedule.step()
        if step % 200 == 0:
            print(f"  step {step} of {len(plan)}, after {time.process_time() - began:.0f} CPU seconds", flush=True)
    return model.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", type=Path, help="a folder with train-images-idx3-ubyte.gz and its labels")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(RECIPES)}; by default both")
    parser.add_argument("--out", type=Path, default=MODELS)
    options = parser.parse_args()
    data = read_dataset(options.mnist / "train-images-idx3-ubyte.gz")
    images, labels = torch.tensor(data.values).reshape(-1, 1, 28, 28) / 255, torch.tensor(data.labels).long()
    torch.set_flush_denormal(True)  # Adam's averages for pixels that are always zero would slow each step
    for name in options.names or RECIPES:
        print(name)
        export(train(RECIPES[name], images[:-HELD_OUT], labels[:-HELD_OUT]), images[:1], options.out / f"{name}.onnx")


if __name__ == "__main__":
    main()
