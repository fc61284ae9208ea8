"""`omod-export`: write a trained model for use outside this package."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omod_torch.cli.errors import short_errors
from omod_torch.cli.values import add_own_class, new_parser, own_class
from omod_torch.io.models import first_member, load, locate, read
from omod_torch.io.models.export import export
from omod_torch.link import centre_tones

_GRAPHS = (".onnx", ".pt2")


def main(argv: Sequence[str] | None = None) -> None:
    parser = new_parser("omod-export", "Export a trained network.")
    add = parser.add_argument
    add("model", help="a shipped model's name or a model file")
    add("output", type=Path, help="ends in .onnx, .pt2 (torch.export), .json or .mat")
    add("--size", type=int, nargs=3, metavar=("M", "N", "W"), help="antennas, users, subcarriers")
    add("--qam", type=int, help="needed for the published .mat weights")
    add_own_class(parser)
    add("--data-tones", type=int, metavar="COUNT", help="around DC; by default the model's own")
    add("--adc-bits", type=int, help="by default those of the model's link")
    fourth = "a graph takes them as a fourth input; by default if the model was trained with some"
    add("--thresholds", action=argparse.BooleanOptionalAction, help=fourth)
    add("--overwrite", action="store_true")
    arguments = parser.parse_args(argv)
    graph = arguments.output.suffix in _GRAPHS
    if arguments.size is None and (graph or arguments.data_tones is not None):
        parser.error("a graph needs --size M N W")
    with short_errors():
        link = _link_of_training(arguments) if graph else {}
        if arguments.data_tones is not None:
            link["data_tones"] = centre_tones(arguments.data_tones, arguments.size[2])
        if arguments.adc_bits is not None:
            link["adc_bits"] = arguments.adc_bits
        model = load(arguments.model, qam=arguments.qam, cls=own_class(arguments), **link)
        options = {name: getattr(arguments, name) for name in ("size", "thresholds", "overwrite")}
        export(model, arguments.output, **options)
    tones = "all tones" if model.data_tones is None else f"{model.used_tones} data tones"
    link_text = f", for {model.constellation} on {tones} and a {model.adc_bits}-bit ADC"
    print(f"Wrote {arguments.output}{link_text if graph else ''}")


def _link_of_training(arguments: argparse.Namespace) -> dict[str, Any]:
    """Files before format 3 hold no link, but they record the one that they were trained on."""
    path = locate(arguments.model)
    description = {} if path.suffix == ".mat" else read(path).description
    if not description or "link" in description:
        return {}
    first = first_member(description)
    link = {"adc_bits": (first.get("envelope") or {}).get("adc_bits", 1)}
    system = first.get("config", {}).get("system", {})
    unused = system.get("data_tones") or system.get("dc_tone") is False
    if unused and arguments.data_tones is None:
        raise ValueError("This model was trained with unused tones: give them with --data-tones")
    return link


if __name__ == "__main__":
    main()
