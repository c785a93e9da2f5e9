"""Each kernel with its tiling, and how it is launched.

Kernels pass no tuples to one another, since Triton 3.2 has none.
"""

import contextlib
import functools
import inspect
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from se2cuda.backends import graphs, recording
from se2cuda.backends.operations import Operation
from se2cuda.backends.triton import (
    bank_gradient,
    bounds,
    cellwise,
    forms,
    hop,
    lines,
    log_sum,
    min_plus,
    pose_sum,
    quasi_newton,
    sheared,
    stencil,
    table_sum,
    tensor_stencil,
    transfers,
)

INTERPRETED = not isinstance(forms.exp, triton.JITFunction)
MAX_PROGRAMS = 2**31 - 1
OLDEST_WITH_TENSOR_CORES = 80
ON_TENSOR_CORES = "pack_weights", "tensor_stencil"  # which serve only float32


def bits(number: float) -> int:
    """Return the bits of a double, as `from_bits` takes them."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


class Kernel:
    """A kernel that is compiled once for each type and all sizes, so what is checked also runs."""

    def __init__(self, function: Callable[..., None], warps: int, **constants: int) -> None:
        parameters = inspect.signature(function).parameters
        varying = [name for name in parameters if name not in constants]
        tiling = "".join(f"_{key}{value:d}" for key, value in constants.items())

        def name(variant: Any) -> str:
            """Return what a profiler shows: the function, its tiling and its type."""
            first_array = next(iter(variant.signature.values()))
            return f"se2cuda_{function.__name__}{tiling}_{first_array.lstrip('*')}"

        self.function = triton.jit(function, do_not_specialize=varying, repr=name)
        self.constants = constants
        # The gathers are not pipelined, so further stages would only take shared memory.
        # Triton 3.10 fuses multiplies with adds only if it is asked to.
        self.options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}

    def keywords(self, nvidia: bool) -> dict[str, int]:
        # Without a stated limit on registers, ptxas spills a few to reach a round number.
        return self.constants | self.options | ({"maxnreg": 255} if nvidia else {})

    def __call__(self, programs: int, arrays: tuple[Tensor, ...], *sizes: Any) -> None:
        Launch(self, programs, arrays, sizes).submit()

    def _launch(self, programs: int, arrays: tuple[Tensor, ...], sizes: tuple[Any, ...]) -> None:
        keywords = self.keywords(torch.version.hip is None)
        for first in range(0, programs, MAX_PROGRAMS):
            grid = (min(programs - first, MAX_PROGRAMS),)
            self.function[grid](*arrays, first, *sizes, **keywords)


class Launch(NamedTuple):
    kernel: Kernel
    programs: int
    arrays: tuple[Tensor, ...]
    sizes: tuple[Any, ...]
    operation: Operation | None = None  # if this launch is all of one
    # Returns this launch with the operation after it included, if its kernel can do that.
    joined: Callable[["Launch", Operation | None], "Launch | None"] = lambda *_: None

    def submit(self) -> None:
        recording.submit(_RUNNER, self, (), self.arrays[0].device)


class _Runner:
    """Makes launches. Each takes Python several times as long as a small one takes the GPU."""

    # A capture costs a little more than making the launches once, and a replay next to nothing.
    uses_before_a_bundle = 2

    def __call__(self, launches: list[Launch | Callable[[], None]], device: torch.device) -> None:
        with _launching_on(device):
            waiting = launches[::-1]
            while waiting:
                if not isinstance(launch := waiting.pop(), Launch):
                    launch()
                    continue
                following = waiting[-1] if waiting else None
                if isinstance(following, Launch) and (
                    both := launch.joined(launch, following.operation)
                ):
                    launch = both
                    waiting.pop()
                launch.kernel._launch(launch.programs, launch.arrays, launch.sizes)

    def bundle(self, launches: list[Any], device: torch.device) -> Callable[[], None] | None:
        """Return one launch that stands for these, as a graph, if it can."""
        if not graphs.can_capture(device):
            return None
        flat = [each for launch in launches for each in getattr(launch, "launches", [launch])]
        return _Graph(flat, device)


class _Graph:
    """It is captured when it is first due, by when each of its kernels has been loaded."""

    def __init__(self, launches: list[Any], device: torch.device) -> None:
        self.launches, self._device = launches, device
        self._replay: Callable[[], None] | None = None

    def __call__(self) -> None:
        if self._replay is None:
            launch_all = functools.partial(_RUNNER, self.launches, self._device)
            self._replay = graphs.captured(launch_all, self._device)
        self._replay()


_RUNNER = _Runner()


def has_tensor_cores(like: Tensor) -> bool:
    """Return whether a product in bfloat16 is quick where this tensor is."""
    if like.device.type != "cuda":
        return not INTERPRETED
    major, minor = torch.cuda.get_device_capability(like.device)
    return bool(10 * major + minor >= OLDEST_WITH_TENSOR_CORES)


@contextlib.contextmanager
def _launching_on(device: torch.device) -> Iterator[None]:
    # The interpreter computes with NumPy, which would warn of each intended infinity.
    with np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device):
        yield


KERNELS = {
    "write_forms": Kernel(forms.write_forms, 4, FORMS=128),
    "gibbs_weights": Kernel(stencil.write_weights, 2, GIBBS=True, TAPS=64),
    "bank_weights": Kernel(stencil.write_weights, 1, GIBBS=False, TAPS=32),
    "find_peaks": Kernel(forms.find_peaks, 4),
    "pad": Kernel(stencil.pad, 4, CELLS=1024),
    "gibbs": Kernel(stencil.convolve, 2, GIBBS=True, PIXELS=512),
    "convolve": Kernel(stencil.convolve, 2, GIBBS=False, PIXELS=512),
    "add_parts": Kernel(stencil.add_parts, 4, CELLS=128),
    "pack_weights": Kernel(tensor_stencil.pack_weights, 4),
    "tensor_stencil": Kernel(tensor_stencil.tensor_stencil, 4),
    "bank_gradient": Kernel(bank_gradient.bank_gradient, 4, PIXELS=16, TAPS=64),
    "min_plus": Kernel(min_plus.min_plus, 4, PIXELS=512),
    "min_plus_input_gradient": Kernel(min_plus.input_gradient, 4, PIXELS=512),
    "min_plus_bank_gradient": Kernel(min_plus.bank_gradient, 4, PIXELS=32, TAPS=128),
    "build_leaves": Kernel(bounds.build_leaves, 1),
    "log_sum": Kernel(log_sum.log_sum, 4, FACTORED=True),
    "log_sum_direct": Kernel(log_sum.log_sum, 4, FACTORED=False),
    "table_sum": Kernel(table_sum.table_sum, 1),
    "line_pass": Kernel(lines.line_pass, 8, IN_LOGS=False),
    "log_line_pass": Kernel(lines.line_pass, 8, IN_LOGS=True),
    "shear_pass": Kernel(sheared.shear_pass, 4, CELLS=128),
    "cellwise": Kernel(cellwise.cellwise, 4, CELLS=256),
    "restriction": Kernel(transfers.restriction, 4, CELLS=128),
    "prolongation": Kernel(transfers.prolongation, 4, CELLS=128),
    "steer_searches": Kernel(quasi_newton.steer_searches, 1),
    "move_to_trials": Kernel(quasi_newton.move_to_trials, 4, CELLS=512),
    "tile_poses": Kernel(pose_sum.tile_poses, 1),
    "pose_sum": Kernel(pose_sum.pose_sum, 1, MEANS=False),
    "pose_means": Kernel(pose_sum.pose_sum, 4, MEANS=True),
    "enter_hop": Kernel(hop.enter_hop, 4, PIXELS=128),
    "hop": Kernel(hop.hop, 1, SURCHARGED=False, PIXELS=64),
    "surcharged_hop": Kernel(hop.hop, 1, SURCHARGED=True, PIXELS=32),
}
