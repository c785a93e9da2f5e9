"""The time of a launch on an H100, from what stopwatch.hpp has found in some of its blocks.

It reads PTX and not machine code, and has no DRAM. Until `calibrated` has been given a GPU's own
times, trust it to a factor of 2.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MULTIPROCESSORS, ARCHITECTURE = 132, 90
HERTZ = 1.755e9
INSTRUCTIONS_PER_CYCLE = 4 * 0.85  # four schedulers, which are seldom all busy
L2_BYTES_PER_CYCLE = 24  # for each multiprocessor
LAUNCH_SECONDS = 2.6e-6  # that any launch takes, whatever it does
INSIDE_SECONDS = 0.5e-6  # the part of them that a profiler counts as the kernel's own
LAUNCH_COST = "a launch from a recording, backend auto"  # as `make gpu-check` names it


def kernel_name(name: str) -> str:
    """Return a kernel's name with its tiling, in one spelling for all tools that demangle it."""
    return (
        re.sub(r"se2cuda::cuda::|Taps<\w+>|\(\w+\)| ", "", name)
        .replace("true", "1")
        .replace("false", "0")
    )


class Launch(NamedTuple):
    kernel: str
    blocks: int
    resident: int  # the blocks that a multiprocessor holds at once
    loads: np.ndarray  # a `Load` for each block that was timed

    def seconds(self) -> float:
        """Return the time of its work, in which latency and throughput partly hide each other."""
        cycles, instructions, load_store, special, from_l2 = self.loads.mean(0)
        share = self.blocks / MULTIPROCESSORS
        latency = max(self.loads[:, 0].max(), cycles * share / self.resident)
        busiest_unit = max(
            instructions / INSTRUCTIONS_PER_CYCLE, load_store, special, from_l2 / L2_BYTES_PER_CYCLE
        )
        return (
            math.hypot(latency, busiest_unit * (math.ceil(share) if share < 4 else share)) / HERTZ
        )


class Model(NamedTuple):
    launch_seconds: float = LAUNCH_SECONDS
    slowdowns: Mapping[str, float] = {}  # by kernel, its measured time over `Launch.seconds`

    def seconds(self, launch: Launch) -> float:
        return self.launch_seconds + self.slowdowns.get(launch.kernel, 1) * launch.seconds()


def calibrated(results: Path, solves: Mapping[str, Sequence[Launch]]) -> Model:
    """Return the model that fits what `make gpu-check` has measured of the same solves."""
    text = (results / "launches.jsonl").read_text()
    rows: list[dict[str, Any]] = list(map(json.loads, text.splitlines()))
    costs = [row["gpu_seconds"] for row in rows if row.get("name") == LAUNCH_COST]
    measured: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in rows:
        if row["kind"] == "launch" and row["case"] in solves and row["contender"] == "se2cuda":
            measured.setdefault((kernel_name(row["kernel"]), row["case"]), []).append(row)
    if not costs or not measured:
        raise ValueError(f"{results} lacks the stages `solves` and `launches` of the CUDA backend")

    totals: dict[str, np.ndarray] = {}
    for (kernel, case), own in measured.items():
        if modelled := [launch.seconds() for launch in solves[case] if launch.kernel == kernel]:
            mean = sum(row["total_seconds"] for row in own) / sum(row["count"] for row in own)
            both = len(modelled) * max(mean - INSIDE_SECONDS, 0), sum(modelled)
            totals[kernel] = totals.get(kernel, 0) + np.array(both)
    return Model(costs[-1], {kernel: real / ours for kernel, (real, ours) in totals.items()})
