"""PyTorch modules with products, curves and steps."""

import torch
from torch import nn
from torch.nn import functional


class Formula(nn.Module):
    """A function of two linear layers of the input."""

    def __init__(self, function, inputs=3):
        super().__init__()
        self.function, self.first, self.second = function, nn.Linear(inputs, 4), nn.Linear(inputs, 4)

    def forward(self, x):
        return self.function(self.first(x), self.second(x))[:, :2]


class Recurrent(nn.Module):
    def __init__(self, kind, **options):
        super().__init__()
        self.cell, self.last = kind(2, 3, batch_first=True, **options), nn.Linear(6 if options else 3, 2)

    def forward(self, x):
        return self.last(self.cell(x)[0][:, -1])


class Cells(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.LSTMCell(3, 3), nn.GRUCell(3, 2, bias=False)

    def forward(self, x):
        return self.second(self.first(x, self.first(x))[0])


class Transformer(nn.Module):
    def __init__(self, is_causal):
        super().__init__()
        self.layer, self.last = nn.TransformerEncoderLayer(4, 2, 5, batch_first=True), nn.Linear(4, 2)
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(3) if is_causal else None)

    def forward(self, x):
        return self.last(self.layer(x, self.mask).mean(1))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.heads, self.last = nn.MultiheadAttention(4, 2, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.last(self.heads(x, x, x)[0][:, 0])


def between_layers(middle):
    return nn.Sequential(nn.Linear(3, 6), middle, nn.ReLU(), nn.Linear(6, 2))


FORMS = torch.linspace(-1, 1, 32).reshape(2, 4, 4)
FORMULAS = {
    "product": lambda a, b: a * b * a.relu(),
    "quotient": lambda a, b: a / (b * b + 0.5),
    "matmul": lambda a, b: (a.view(-1, 2, 2) @ b.view(-1, 2, 2)).flatten(1),
    "einsum": lambda a, b: torch.einsum("nij,nkj->nik", a.view(-1, 2, 2), b.view(-1, 2, 2)).flatten(1),
    "powers": lambda a, b: a**3 - b**4 + (a.exp() + 1) ** -2,
    "root and log": lambda a, b: (a * a + b * b + 0.1).sqrt() + (b.sigmoid() + 0.1).log() + a.erf(),
    "waves": lambda a, b: (3 * a).sin() * b.cos(),
    "softmax": lambda a, b: a.softmax(1) * b + b.log_softmax(1),
    "quadratic form": lambda a, b: torch.einsum("...i,kij,...j->...k", a, FORMS.to(a), a + b),
    "reductions": lambda a, b: a.view(-1, 2, 2).prod(2) + b.logsumexp(1, keepdim=True) + functional.glu(a),
    "norms": lambda a, b: functional.normalize(a + 3) + b.std(1, keepdim=True) + torch.linalg.norm(b, dim=1)[:, None],
    "features": lambda a, b: torch.linalg.cross(a[:, :3], b[:, 1:]) ** torch.tensor([3.0, 2, 1]),
    "masked": lambda a, b: a.masked_fill(torch.arange(4) == 2, -torch.inf).softmax(1) * (b - a.detach()),
    "gate": lambda a, b: functional.silu(a) * b.tanh(),
}
PRODUCT_EXAMPLES = {
    **{name: (lambda function=function: Formula(function), (3,)) for name, function in FORMULAS.items()},
    "LayerNorm": (lambda: between_layers(nn.LayerNorm(6)), (3,)),
    "RMSNorm": (lambda: between_layers(nn.RMSNorm(6, 1e-5)), (3,)),
    "GroupNorm": (lambda: between_layers(nn.GroupNorm(2, 6)), (3,)),
    "InstanceNorm": (
        lambda: between_layers(nn.Sequential(nn.Unflatten(1, (2, 3)), nn.InstanceNorm1d(2, affine=True), nn.Flatten())),
        (3,),
    ),
    "LSTM": (lambda: Recurrent(nn.LSTM), (3, 2)),
    "deep LSTM": (lambda: Recurrent(nn.LSTM, num_layers=2, bidirectional=True), (2, 2)),
    "GRU": (lambda: Recurrent(nn.GRU, bidirectional=True), (3, 2)),
    "RNN": (lambda: Recurrent(nn.RNN), (3, 2)),
    "cells": (Cells, (3,)),
    "Bilinear": (lambda: Formula(nn.Bilinear(4, 4, 2)), (3,)),
    "attention": (Attention, (3, 4)),
    "transformer": (lambda: Transformer(is_causal=False), (3, 4)),
    "causal transformer": (lambda: Transformer(is_causal=True), (3, 4)),
    "steps": (lambda: Formula(lambda a, b: (4 * a).round() + (4 * b).floor() * a.sign() + b.ceil() + a / 8), (3,)),
}


def product_example(name):
    torch.manual_seed(0)
    make, shape = PRODUCT_EXAMPLES[name]
    return make().eval(), shape
