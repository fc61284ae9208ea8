"""What the Triton back end asks of a GPU, found with no GPU: python -m benchmarks.launches

It writes each detector's tape at 128×10×256, and builds its kernels for the architectures given.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

import omod_torch as omod
from omod_torch.ops.gpu.operator import TritonOperator
from omod_torch.runtime.batch import Batch, Piece
from omod_torch.simd import taping
from omod_torch.simd.gpu.tape import Kernel, Loop, Target

DETECTORS = ("diem", "deep_amp", "ep", "box_aiem")


class Usage(NamedTuple):
    registers: int
    spilt: int
    """Bytes of each thread's stack."""
    shared: int


def tape_of(detector: Any, frames: Any, crowded: bool = True) -> Any:
    """The tape that a GPU would play. Writing it launches nothing."""
    piece = Batch(frames.q, frames.h, frames.noise_var, None, thresholds=frames.thresholds)
    given = {
        k: x for k, x in piece.piece(0, 1, 0, piece.repeats)._asdict().items() if x is not None
    }

    def solve(*inputs: torch.Tensor) -> list[torch.Tensor]:
        problem = detector.pose(Piece(**dict(zip(given, inputs, strict=True))), TritonOperator)
        result, causes = detector.solve(problem)
        return [causes, *[x for x in result if isinstance(x, torch.Tensor)]]

    return taping.write(solve, list(given.values()), Target(torch.device("cpu"), crowded))


def build(function: Any, types: Sequence[str], options: Any, architecture: int) -> Any:
    """As a launch would compile it, with all its pointers aligned."""
    signature = dict(zip(function.arg_names, types, strict=True))
    aligned = {(k,): [["tt.divisibility", 16]] for k, x in enumerate(types) if x[0] == "*"}
    source = triton.compiler.ASTSource(function, signature, {}, aligned)
    return triton.compile(source, GPUTarget("cuda", architecture, 32), options)


def usage(kernel: Kernel, architecture: int) -> Usage:
    built = build(kernel.function, ["*i64", "*i32", "*i64"], kernel.options, architecture)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(built.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        said = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return Usage(int(said["REG"]), int(said["STACK"]), built.metadata.shared)


def is_pass(kernel: Kernel) -> bool:
    return "STEP=" in kernel.function.src


def launches(parts: Iterable[Any]) -> tuple[int, int]:
    """Outside loops, and in one turn of them."""
    loops = [x for x in parts if isinstance(x, Loop)]
    return sum(x not in loops for x in parts), sum(sum(launches(x.body)) for x in loops)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", type=int, default=[90], help="as in sm_90")
    given, system = parser.parse_args(), omod.System(128, 10, 256, 16)
    frames = system.sample(1, 5.0, torch.Generator().manual_seed(0))
    print("| detector | launches | an iteration | kernels | sm | registers | spilt bytes |")
    print("| --- " * 7 + "|")
    for name in DETECTORS:
        learned = name in ("diem", "deep_amp")
        tape = tape_of(
            omod.load(f"{name}_16qam_128x10") if learned else omod.detector(name, 16), frames
        )
        (once, each), kernels = launches(tape.parts), {x.function: x for x in tape.kernels}.values()
        for architecture in given.architectures:
            passes = [used for x in kernels if (used := usage(x, architecture)) and is_pass(x)]
            most = [max(column) for column in zip(*passes, strict=True)][:2]
            print(
                f"| `{name}`",
                1 + once,
                each,
                len(kernels),
                architecture,
                *most,
                sep=" | ",
                end=" |\n",
            )


if __name__ == "__main__":
    main()
