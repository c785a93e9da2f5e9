"""Times real solves by a model of an H100, and fails if one misses its bar.

The times are a guide for whoever changes the kernels, and no measurement.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from ptx.model import Launch, Model, calibrated
from ptx.timed import Timed

import se2cuda
from se2cuda import backends
from se2cuda.backends import recording

sys.path.append(str(Path(__file__).parents[1] / "bench"))
from basics import digits, lifted
from workloads import KERNEL, doodles, many_digits


class Solve(NamedTuple):
    bar: float  # in milliseconds
    make_input: Callable[[], Any]
    run: Callable[[Any], Any]


def _distance(pair: torch.Tensor) -> Any:
    return se2cuda.sinkhorn(pair[0], pair[1], KERNEL)


def _barycenter(measures: torch.Tensor) -> Any:
    return se2cuda.barycenter(measures, KERNEL)


def _loss(images: list[torch.Tensor]) -> Any:
    loss = se2cuda.SinkhornLoss(KERNEL, lift="score")
    return torch.autograd.grad(loss(images[0].requires_grad_(), images[1]).sum(), images[0])


# By the names that `make gpu-check` gives them.
SOLVES = {
    "distance: two digits": Solve(2.5, lambda: lifted(digits(2, 2)), _distance),
    "barycenter: 64 digits": Solve(4, lambda: lifted(digits(2, 64)), _barycenter),
    "barycenter: 6,000 digits": Solve(120, lambda: many_digits(6000), _barycenter),
    "loss: 32 pairs of digits": Solve(10, lambda: [digits(3, 32), digits(8, 32)], _loss),
    "barycenter on SE(2): 256 x 256": Solve(25, lambda: doodles(256), _barycenter),
}


def launches_of(solve: Solve) -> list[Launch]:
    """Return the launches of our own kernels in a solve, with the sizes that it takes on a GPU."""
    given, backend = solve.make_input(), Timed()
    with (
        mock.patch.dict(backends._verdicts, {("auto", torch.device("cpu")): backend}),
        mock.patch.object(recording, "CELLS_AT_ONCE_ON_A_CPU", recording.CELLS_AT_ONCE_ON_A_GPU),
    ):
        solve.run(given)
    return backend.launches


def print_kernels(model: Model, name: str, launches: list[Launch]) -> None:
    times = defaultdict(list)
    for launch in launches:
        times[launch.kernel, launch.blocks].append(model.seconds(launch))
    print(f"| {name} | blocks | launches | microseconds each | ms |\n" + "| --- " * 5 + "|")
    for (kernel, blocks), own in sorted(times.items(), key=lambda item: -sum(item[1])):
        each, total = 1e6 * sum(own) / len(own), 1e3 * sum(own)
        print(f"| `{kernel}` | {blocks:,} | {len(own)} | {each:.1f} | {total:.2f} |")
    print()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of the names of the solves")
    parser.add_argument("--kernels", action="store_true", help="also list each solve's kernels")
    parser.add_argument("--calibrate", type=Path, metavar="FOLDER", help="of `make gpu-check`")
    options = parser.parse_args()
    solves = {name: launches_of(solve) for name, solve in SOLVES.items() if options.only in name}
    if not solves:
        parser.error(f"no solve has {options.only!r} in its name")
    model = calibrated(options.calibrate, solves) if options.calibrate else Model()
    for name, launches in solves.items() if options.kernels else ():
        print_kernels(model, name, launches)

    print("| modelled, on an H100 | launches | ms | bar, ms |\n" + "| --- " * 4 + "|")
    times = {name: 1e3 * sum(map(model.seconds, launches)) for name, launches in solves.items()}
    for name, taken in times.items():
        print(f"| {name} | {len(solves[name]):,} | {taken:.1f} | {SOLVES[name].bar:g} |")
    missed = sum(taken > SOLVES[name].bar for name, taken in times.items())
    print(f"\nmodel: {len(times) - missed} passed, {missed} failed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
