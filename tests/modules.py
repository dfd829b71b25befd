"""PyTorch modules in the styles that people write."""

import torch
from torch import nn
from torch.nn import functional


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.shared, self.last = nn.Linear(5, 5), nn.utils.parametrizations.weight_norm(nn.Linear(10, 3))
        self.register_buffer("mean", torch.randn(5))

    def forward(self, x):
        x = (x - self.mean) / 2
        hidden = functional.leaky_relu(self.shared(x), 0.2)
        hidden = hidden.clone().add_(self.shared(hidden).relu_())
        return functional.log_softmax(
            self.last(torch.cat([hidden.clamp(-1, 2), torch.maximum(x, -hidden).abs()], 1)), 1
        )


class Views(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(6, 6))

    def forward(self, x):
        x = x @ self.weight.abs().T
        x[:, ::2].relu_()
        x[:, 1] = 3 * x[:, 0] - 1
        return x.view(-1, 2, 3).transpose(1, 2).flip(1).mean(2)


def convolutional():
    norm = nn.BatchNorm2d(4)
    norm.running_mean.normal_(), norm.running_var.uniform_(0.5, 2), norm.weight.data.normal_()
    return nn.Sequential(
        nn.Conv2d(2, 4, 3, padding=1, padding_mode="reflect", groups=2),
        norm,
        nn.PReLU(4),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Dropout(),
        nn.ConvTranspose2d(4, 2, 2, stride=2),
        nn.ReLU6(inplace=True),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(18, 3),
    )


def sequence():
    return nn.Sequential(
        nn.Conv1d(2, 3, 3, dilation=2), nn.ReLU(), nn.MaxPool1d(2), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Sigmoid()
    )


EXAMPLES = {
    "residual": (Residual, (5,)),
    "views": (Views, (6,)),
    "convolutional": (convolutional, (2, 5, 5)),
    "sequence": (sequence, (2, 10)),
}


def example(name):
    torch.manual_seed(0)
    return EXAMPLES[name][0](), EXAMPLES[name][1]
