"""The Lipschitz paper's tables and figures. Its random networks are not published, so ours use our seeds."""

from pathlib import Path

import numpy as np
from measuring import ROOT, is_whole, markdown_table

import nnverify
from nnverify import pop
from nnverify.decimals import rounded_up
from nnverify.errors import InputError
from nnverify.reports import figures
from studies import problems

GLOBAL, LOCAL = 10.0, 0.1  # the radii of the paper's boxes around zero
METHODS = {
    "Shor": pop.Shor(),
    "HR-1": pop.Heuristic(1),
    "HR-2": pop.Heuristic(2),
    "HR-1, equation (8)": pop.Heuristic(1, "joint"),
    "LipOpt-3": pop.LipOpt(3),
}
SPARSITIES = (20, 40, 60, 80)
TABLE_1 = {
    (80, 80): {"HR-2": "1.45 2.05 2.41 2.68", "LipOpt-3": "1.55 2.86 3.85 4.68"},
    (40, 40, 10): {
        "HR-1": "0.50 1.16 1.82 2.05",
        "HR-1, equation (8)": "0.50 1.16 1.82 2.05",
        "LipOpt-3": "0.56 1.68 3.01 3.57",
    },
}
TABLE_3 = {
    "HR-2": "87.51 75.02 62.46 49.89 37.22 24.36 8.15 2.75 0.76 0.12",
    "LipOpt-3": "69.03 37.84 4.78 0.15 0 0 0 0 0 0",
}
PANELS = {
    (10, 10): ((4, 8, 12, 16, 20), ("Shor", "HR-2", "LipOpt-3")),
    (20, 20): ((8, 16, 24, 40), ("Shor", "HR-2", "LipOpt-3")),
    (10, 10, 10): ((4, 8, 12, 16, 20), ("HR-1", "HR-2", "HR-1, equation (8)", "LipOpt-3")),
}
DRAWS, SECONDS = 3, 150
WIDEST_FOR_LARGE_PROGRAMS = 20  # past this sparsity, each takes minutes or more


def _bounded(network: nnverify.Network, radius: float, method: object) -> nnverify.LipschitzResult:
    region = nnverify.Box.around(np.zeros(network.input_size), radius)
    return nnverify.lipschitz(network, region=region, method=method, timeout=SECONDS)


def _cell(network: nnverify.Network, name: str, sparsity: int) -> str:
    if name in ("LipOpt-3", "HR-1, equation (8)") and sparsity > WIDEST_FOR_LARGE_PROGRAMS:
        return "too large"
    if name == "LipOpt-3" and not is_whole():
        return "not in the sample"
    try:
        result = _bounded(network, GLOBAL, METHODS[name])
    except InputError:
        return "out of memory"
    return (
        f"{rounded_up(result.upper, 3)} in {result.seconds:.0f} s"
        if result.method == METHODS[name].name
        else "out of time"
    )


def banded_networks(data: Path) -> str:
    lines = []
    for sizes, published in TABLE_1.items():
        networks = [problems.random_network([*sizes, 1], sparsity=sparsity) for sparsity in SPARSITIES]
        for name, values in published.items():
            cases = zip(networks, SPARSITIES, values.split())
            lines.append([sizes, name, *(f"{_cell(net, name, s)} ({b})" for net, s, b in cases)])
        found = [_bounded(network, GLOBAL, "shor") for network in networks]
        lines.append([sizes, "our shor, and a witness", *(f"{rounded_up(r.upper, 3)}, {r.lower:.2f}" for r in found)])
    return (
        f"## Banded random networks\n\nBounds on the box of radius {GLOBAL:g}, with at most {SECONDS} s each. The "
        "paper's, on its own draws, are in brackets.\n\n"
        + markdown_table(["sizes", "method", *(f"sparsity {sparsity}" for sparsity in SPARSITIES)], lines)
    )


def random_networks(data: Path) -> str:
    panels, draws = (PANELS, DRAWS) if is_whole() else ({(10, 10): PANELS[10, 10]}, 1)
    figure = figures.Figure(figsize=(12, 3.2 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), 3, squeeze=False)
    colours = dict(zip(METHODS, figures.COLOURS))
    for column, (sizes, (sparsities, names)) in zip(grid, panels.items()):
        networks = [[problems.random_network([*sizes, 1], seed, s) for seed in range(draws)] for s in sparsities]
        for axes, radius in zip(column, (GLOBAL, LOCAL)):
            for name in names:
                found = [[_bounded(network, radius, METHODS[name]) for network in row] for row in networks]
                style = {
                    "color": colours[name],
                    "marker": "o",
                    "markersize": 3,
                    "linestyle": "--" if name == "HR-2" else "-",
                }
                axes.plot(sparsities, [np.median([r.upper for r in row]) for row in found], label=name, **style)
                if radius == GLOBAL:
                    column[2].semilogy(sparsities, [np.median([r.seconds for r in row]) for row in found], **style)
            axes.plot(sparsities, [np.median([r.lower for r in row]) for row in found], "k:", label="witness")
            axes.set(
                title=f"{sizes}, radius {radius:g}", xlabel="sparsity", ylabel="Lipschitz constant", xticks=sparsities
            )
        column[0].legend(frameon=False)
        column[2].set(xlabel="sparsity", ylabel=f"seconds, at radius {GLOBAL:g}", xticks=sparsities)
    (ROOT / "reports" / "papers.png").write_bytes(figures.rendered(figure, "png"))
    return (
        "## Bounds against the sparsity\n\n"
        + (f"Medians of {draws} random networks" if draws > 1 else "One random network for each sparsity")
        + ". The paper's figures print no values.\n\n"
        "![Bounds and times of each method against the sparsity](papers.png)"
    )


def trained_network(data: Path) -> str:
    path = data / "networks" / "lipschitz_784x500.onnx"
    center, lines = np.load(path.with_name(f"{path.stem}_center.npy")), []
    for radius, published in ((GLOBAL, "14.56 in 12,246 s"), (LOCAL, "12.70 in 20,596 s")):
        result = nnverify.lipschitz(path, region=nnverify.Box.around(center, radius), method="hr2")
        lines.append(
            [
                f"{radius:g}",
                f"{rounded_up(result.upper, 5)} in {result.seconds:.0f} s",
                published,
                f"{result.lower:.4g}",
            ]
        )
    return (
        "## The trained 784x500 network\n\nThe literal HR-2, by the low-rank solver. The published 14.56 is not a "
        "bound, "
        "since the network has a slope of 15.129.\n\n"
        + markdown_table(["radius", "HR-2", "published", "witness"], lines)
    )


def _two_spheres() -> nnverify.Network:
    """Trained to tell points near the sphere of radius 1 from those near radius 2."""
    import torch

    torch.manual_seed(0)
    labels = torch.arange(20_000) % 2.0
    radii = 1 + labels + 0.1 * torch.randn(len(labels))
    points = torch.nn.functional.normalize(torch.randn(len(labels), 80)) * radii[:, None]
    model = torch.nn.Sequential(torch.nn.Linear(80, 80), torch.nn.ReLU(), torch.nn.Linear(80, 1))
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for batch in torch.randint(len(labels), (2000, 128)):
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(model(points[batch])[:, 0], labels[batch]).backward()
        optimiser.step()
    return nnverify.load(model)


def certified_points(data: Path) -> str:
    network, radii = _two_spheres(), np.arange(1, 11) / 100
    scores = np.abs(network(np.random.default_rng(0).uniform(-2.9, 2.9, (100_000, 80)))[:, 0])
    lines = []
    for name, method in (("HR-2", METHODS["HR-2"]), ("LipOpt-2", pop.LipOpt(2))):
        bound = _bounded(network, 3, method).upper
        lines.append([f"{name}: {rounded_up(bound, 4)}", *(f"{100 * np.mean(scores > r * bound):.2f}" for r in radii)])
    lines += [[f"{name}, published", *values.split()] for name, values in TABLE_3.items()]
    return (
        "## Points certified by one constant\n\nPercent of 100,000 random points whose score exceeds the radius "
        "times the "
        "bound, for an 80-80-1 classifier of two spheres. The paper's training is not published, and the ratios depend "
        "on it. LipOpt-3 of a dense network of this size is out of our solver's reach.\n\n"
        + markdown_table(["method and bound", *(f"{radius:g}" for radius in radii)], lines)
    )


STUDIES = (banded_networks, random_networks, trained_network, certified_points)
