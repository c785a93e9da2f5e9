"""A backend that computes on the CPU, and times the launches that CUDA would make for it."""

import functools
import importlib.util
import math
import random
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import binaries
import torch
from torch import Tensor

from ptx import for_cuda
from ptx.machine import Program
from ptx.model import ARCHITECTURE, MULTIPROCESSORS, Launch, kernel_name
from se2cuda.backends.cpu import CpuBackend

# The work of the tile search depends on its input, so it takes more samples, and whole trees.
SAMPLED_BLOCKS, SEARCHED_BLOCKS, SEARCHED_FIELDS = 3, 96, 16


class Smooth(NamedTuple):
    """The arguments of the native function of that name."""

    grid: tuple[int, ...]
    cost: Any
    depth: float
    in_logs: bool
    rough: bool
    cut: float
    loosest: float
    words: int
    searches: bool
    flags: int
    resting: Tensor | None
    log_masses: Tensor | None
    pair_lists: Tensor | None
    tables: Tensor | None
    input: Tensor
    output: Tensor


class Call(NamedTuple):
    on_cpu: Any
    name: str
    arguments: tuple[Any, ...]


@functools.cache
def _builds() -> dict[str, binaries.Build]:
    module = importlib.util.find_spec("se2cuda._cuda")
    assert module and module.origin
    builds = binaries.read_module(Path(module.origin), ARCHITECTURE)
    return {build.symbol: build for build in builds}


def _from_each_convolution(calls: list[Call]) -> Iterator[list[Call]]:
    """Cut the calls where a launch may depend on values. No launch reaches over such a cut."""
    starts = [k for k, call in enumerate(calls) if not k or call.name == "smooth"]
    return (calls[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))


class Timed(CpuBackend):
    def __init__(self) -> None:
        super().__init__()
        self.launches: list[Launch] = []
        self._cpu, self._cuda = self.module, for_cuda.ExecutedCuda(MULTIPROCESSORS)
        self._lists: dict[int, tuple[Tensor, Tensor]] = {}  # the CPU's, and their twins in CUDA's
        binders = {name: functools.partial(self._bind, name) for name in dir(self._cpu)}
        self.module = cast(Any, types.SimpleNamespace(**binders | {"run": self._cpu.run}))

    def _bind(self, name: str, *arguments: Any) -> Call:
        return Call(getattr(self._cpu, name)(*arguments), name, arguments)

    def run(self, calls: list[Any], device: torch.device) -> None:
        for first, *others in _from_each_convolution(calls):
            timed = [(call.name, call.arguments) for call in (first, *others)]
            if first.name == "smooth":
                timed[0] = "smooth", (call := self._with_tables(Smooth(*first.arguments)))
                if call.in_logs and call.depth == math.inf:
                    self._time_search(call)
                    del timed[0]
            self._time(timed)
            super().run([call.on_cpu for call in (first, *others)], device)

    def _with_tables(self, call: Smooth) -> Smooth:
        how = call.cost, call.depth, call.in_logs, call.rough
        return call._replace(tables=self._cuda.tables(call.input, *how))

    def _time(self, calls: list[tuple[str, Any]], scale: float = 1, searches: bool = False) -> None:
        """Time some blocks of each launch. Only a search writes, into arrays of its own."""

        def launch(program: Program, blocks: int, threads: int, *others: Any) -> None:
            build = _builds()[program.kernel.name]._replace(threads=threads)
            count = SEARCHED_BLOCKS if "log_sum" in build.name else SAMPLED_BLOCKS
            sample = random.Random(blocks).sample(range(blocks), min(count, blocks))
            loads = program.time(sample, threads, *others, writes=searches)
            self.launches.append(
                Launch(kernel_name(build.name), round(scale * blocks), build.resident(), loads)
            )
            if searches and "log_sum" not in build.name:
                program.launch(blocks, threads, *others)

        module = cast(for_cuda.Module, self._cuda.module)
        module.hand_over([getattr(module, name)(*given) for name, given in calls], launch)

    def _time_search(self, call: Smooth) -> None:
        """Time it on some of the fields, which are the same in every call."""
        batch = len(call.input)
        taken = torch.tensor(random.Random(0).sample(range(batch), min(batch, SEARCHED_FIELDS)))
        fields, resting, lists = call.input[taken], call.resting, call.pair_lists
        if resting is not None:
            resting = resting.flatten()[taken * call.flags // batch]
        if lists is not None:
            empty = lists.new_zeros(len(taken), lists.numel() // batch)
            lists = self._lists.setdefault(lists.data_ptr(), (lists, empty))[1]
        few = call._replace(
            grid=(call.grid[0], *fields.shape),
            flags=len(taken),
            resting=resting,
            log_masses=None if call.log_masses is None else call.log_masses.view(batch, -1)[taken],
            pair_lists=lists,
            input=fields,
            output=torch.empty_like(fields),
        )
        self._time([("smooth", few)], batch / len(taken), searches=True)
