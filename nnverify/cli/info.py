"""`nnverify info`."""

from typing import Any

import click

from nnverify.cli import options, output


def _nonzero_count(weight: Any) -> int:
    """Count the nonzero entries of a weight's matrix. The factors of a weight that is not folded count one by one."""
    import numpy as np

    if not weight.is_folded:
        return _nonzero_count(weight.first) + _nonzero_count(weight.second)
    return int(weight.entrywise(lambda part: (part.mid != 0).astype(float)).forward(np.ones(weight.shape[1])).sum())


@click.command("info")
@options.model
@options.labels
@options.columns
@options.rows
@options.scale
@options.as_json
def command(model: str, input_shape: tuple[int, ...] | None, as_json: bool, **reading: Any) -> None:
    """Show how a model or a data set is read."""
    from nnverify.readers.data.datasets import is_data_path

    if is_data_path(model):
        _show_data(model, as_json, **reading)
    elif any(reading[name] for name in ("labels", "label_column", "drop_columns", "scale")):
        raise click.UsageError(f"{model} is read as a model, and those options are for data")
    else:
        _show_model(model, input_shape, as_json)


def _show_data(path: str, as_json: bool, scale: float | None, **given: Any) -> None:
    from nnverify.readers.data.dataset import Reading
    from nnverify.readers.data.datasets import read_dataset
    from nnverify.readers.data.description import described, label_texts
    from nnverify.readers.data.inputs import Scaling

    data = read_dataset(path, Reading.of(**given))
    scaling = Scaling.of(data.sample, data.values[0].size, scale, "the inputs")
    lines, notices = described(data, scaling.scale, label_texts(data)), [*data.notices, *scaling.notices]
    output.notify(notices)
    if as_json:
        output.print_json({"rows": data.total, "shape": data.values.shape[1:], "read": lines, "notices": notices})
    else:
        output.print_description(path, lines, is_result=True)


def _show_model(model: str, input_shape: tuple[int, ...] | None, as_json: bool) -> None:
    from nnverify.readers.models.load import load

    network = load(model, input_shape)._literally()
    output.notify(network.notices)
    layers: list[dict[str, Any]] = [
        {
            "size": layer.size,
            "activation": layer.activation.name if k < len(network.layers) - 1 else None,
            "reads": [f"layer {source - 1}" if source else "input" for source in layer.weights],
            "weights": sum(map(_nonzero_count, layer.weights.values())),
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
    output.echo(
        f"{network.name}: input shape {network.input_shape}, {neurons} neurons, {network.output_size} "
        + ("outputs" if network.output_size > 1 else "output")
    )
    output.echo(f"SHA-256 {network.sha256}\n")
    rows = [
        (
            k,
            f"affine, {row['activation']}" if row["activation"] else "affine",
            row["size"],
            row["weights"],
            ", ".join(row["reads"]),
        )
        for k, row in enumerate(layers)
    ]
    output.print_table(["layer", "kind", "size", "weights", "reads"], rows, left=(0, 1, 4))
