"""`nnverify info`."""

from typing import Any

import click

from nnverify.cli import options, output


def _count(weight: Any) -> int:
    """The entries of its matrix that are not zero. Operators that are kept apart count one by one."""
    import numpy as np

    if not weight.is_folded:
        return _count(weight.first) + _count(weight.second)
    return int(weight.entrywise(lambda part: (part.mid != 0).astype(float)).forward(np.ones(weight.shape[1])).sum())


@click.command("info")
@options.model
@options.as_json
def command(model: str, input_shape: tuple[int, ...] | None, as_json: bool) -> None:
    """Show how a model is read: its input, layers and sizes."""
    from nnverify.readers.models.load import load

    network = load(model, input_shape)
    output.notify(network.notices)
    layers: list[dict[str, Any]] = [
        {
            "size": layer.size,
            "relu": k < len(network.layers) - 1,
            "reads": [f"layer {source - 1}" if source else "input" for source in layer.weights],
            "weights": sum(map(_count, layer.weights.values())),
        }
        for k, layer in enumerate(network.layers)
    ]
    neurons = sum(network.hidden_sizes)
    if as_json:
        sizes = {"inputs": network.input_size, "outputs": network.output_size, "neurons": neurons}
        output.print_json(
            {
                "sha256": network.sha256,
                "input_shape": network.input_shape,
                **sizes,
                "layers": layers,
                "final": network.final and network.final.name,
                "classes": network.classes,
                "notices": network.notices,
            }
        )
        return
    click.echo(
        f"{network.name}: input shape {network.input_shape}, {neurons} ReLUs, {network.output_size} "
        + ("outputs" if network.output_size > 1 else "output")
    )
    click.echo(f"SHA-256 {network.sha256}\n")
    rows = [
        (k, "affine, ReLU" if row["relu"] else "affine", row["size"], row["weights"], ", ".join(row["reads"]))
        for k, row in enumerate(layers)
    ]
    output.print_table(["layer", "kind", "size", "weights", "reads"], rows, left=(0, 1, 4))
