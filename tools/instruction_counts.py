"""Prints how many instructions the GPU stencils execute, beside the useful work.

It runs their PTX on the CPU, with the tilings that an H100 takes.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from ptx import for_cuda, for_triton
from ptx.machine import Program
from ptx.model import ARCHITECTURE, MULTIPROCESSORS

from se2cuda import backends
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.geometry.half_angle import HalfAngle

# The assembler turns the first into operands or choices of register, and the second into sequences.
FREE = "mov", "ld.param", "cvta"
EXPANDED = {"div": 20, "rem": 20, "sqrt.rn": 8, "rcp.rn": 8}  # four times as many for 64 bits
COST = HalfAngle(1 / math.sqrt(2), 1.5 / math.sqrt(2), 3 / math.sqrt(2), 16)  # at eps 2


class Case(NamedTuple):
    shape: tuple[int, int, int]
    depth: float
    in_logs: bool
    batch: int = 2
    rough: bool = False

    def useful(self) -> int:
        """Return a cell's multiply-adds with a kept weight. Each serves the taps d and -d."""
        offsets = torch.arange(-self.shape[1], self.shape[1] + 1)
        costs = COST.costs(torch.arange(self.shape[0]), offsets, offsets)
        # On a folded grid, the two orientations of a slice can share one.
        kept = (
            (costs <= self.depth).view(self.shape[0], -1, self.shape[0], len(offsets) ** 2).any(1)
        )
        return round(((kept.sum(2) + 1) // 2).sum().item() / self.shape[0])


CASES = {
    "`apply`, 16 x 64 x 64": Case((16, 64, 64), 16.6, False),
    "a solver's first stencil, 16 x 64 x 64": Case((16, 64, 64), 20.0, True),
    "the same for a lifted image, 8 x 64 x 64": Case((8, 64, 64), 20.0, True),
    "its third stencil": Case((8, 64, 64), 46.0, True),
    "a lifted digit, 8 x 28 x 28": Case((8, 28, 28), 20.0, True),
    "64 lifted digits": Case((8, 28, 28), 20.0, True, 64),
    "300 lifted digits": Case((8, 28, 28), 20.0, True, 300),
    "a lifted digit on tensor cores": Case((8, 28, 28), 20.0, True, rough=True),
    "64 of them": Case((8, 28, 28), 20.0, True, 64, rough=True),
}


def _weight(opcode: str) -> int:
    if opcode.startswith(FREE):
        return 0
    length = next((n for start, n in EXPANDED.items() if opcode.startswith(start)), 0)
    return length * (4 if opcode.endswith("64") else 1) or 1


def _executed(programs: Iterable[Program]) -> int:
    counts = (program.take_counts().items() for program in programs)
    return sum(_weight(opcode) * count for each in counts for opcode, count in each)


def per_cell(backend: Backend, programs: Iterable[Program], case: Case) -> float:
    """Return the instructions of all launches of one call, for each cell of the output.

    programs is a view of those that the backend has launched.
    """
    field = torch.rand(case.batch, *case.shape)
    in_logs = functools.partial(backend.log_apply, pruning=Pruning(rough=case.rough))
    call: Callable[..., torch.Tensor] = in_logs if case.in_logs else backend.apply
    call(field, COST, case.depth)  # the tables are written once
    _executed(programs)
    call(field, COST, case.depth)
    return 32 * _executed(programs) / field.numel()


def in_cuda(case: Case) -> float:
    """Return `per_cell` for the CUDA backend."""
    backend = for_cuda.ExecutedCuda(MULTIPROCESSORS)
    return per_cell(backend, backend.launched.values(), case)


def in_triton(case: Case) -> float:
    """Return `per_cell` for the Triton backend."""
    with for_triton.executed(ARCHITECTURE) as launched:
        return per_cell(backends.load("triton", torch.device("cpu")), launched.values(), case)


def main() -> None:
    print("| float32, for each cell | useful | CUDA | Triton |")
    print("| --- " * 4 + "|")
    for name, case in CASES.items():
        print(f"| {name} | {case.useful()} | {in_cuda(case):,.0f} | {in_triton(case):,.0f} |")


if __name__ == "__main__":
    main()
