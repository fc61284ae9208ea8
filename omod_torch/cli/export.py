"""`omod-export`: write a trained model for use outside this package."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from omod_torch.cli.arguments import add_own_class, add_version, own_class
from omod_torch.cli.errors import short_errors
from omod_torch.io.models import load
from omod_torch.io.models.export import export
from omod_torch.link import centre_tones


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("omod-export", description="Export a trained network.")
    add = parser.add_argument
    add("model", help="a shipped model's name or a model file")
    add("output", type=Path, help="ends in .onnx, .pt2 (torch.export), .json or .mat")
    add(
        "--size",
        type=int,
        nargs=3,
        metavar=("M", "N", "W"),
        help="antennas, users and subcarriers of a graph",
    )
    add("--qam", type=int, help="needed for the published .mat weights")
    add_own_class(parser)
    add("--data-tones", type=int, metavar="COUNT", help="only this many tones around DC carry data")
    add("--adc-bits", type=int, default=1)
    add("--overwrite", action="store_true")
    add_version(parser)
    arguments = parser.parse_args(argv)
    if arguments.size is None and (
        arguments.data_tones or arguments.output.suffix in (".onnx", ".pt2")
    ):
        parser.error("a graph needs --size M N W")
    with short_errors():
        tones = (
            None
            if arguments.data_tones is None
            else centre_tones(arguments.data_tones, arguments.size[2])
        )
        model = load(
            arguments.model,
            qam=arguments.qam,
            cls=own_class(arguments),
            data_tones=tones,
            adc_bits=arguments.adc_bits,
        )
        export(model, arguments.output, size=arguments.size, overwrite=arguments.overwrite)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
