"""The grid on which images are transported, and the kernel that suits it."""

import bisect
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from se2cuda._inputs import widest
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.lifting.scores import distinct_slices

DIGIT_SIDE = 28  # which the default eps and metric were chosen for
INK_METRIC = 1.0, 1.0, 6.0  # by retrieval on MNIST, and by paths between turned drawings
# Of a default grid, for an image that has as many pixels.
LEAST_SIDE, LARGE_SIDE, LARGEST_SIDE = 64, 512, 1024
# The budget of a default grid. Work is counted in pixels of one image at 16 orientations, each of
# which takes 0.01 to 0.03 ms on two cores.
WORK_A_BARYCENTER, WORK_A_CALL = 4 * LARGE_SIDE**2, 12 * LARGE_SIDE**2
MEMORY_A_CALL = 5 << 28
# Images that fit LARGE_SIDE within that budget may go beyond it with these multiples of the work
# and the memory, which hold one pair at LARGEST_SIDE.
MORE_WORK, MORE_MEMORY = 2, 2.4
SLICE_WORK = 1 / 12  # at least, for each stored orientation; measured from 1 to 32 of them
LONE_IMAGE_WORK = 1 / 10  # if one image has all of the weight, two iterations solve it


def default_kernel(side: int, orientations: int, lift: str = "score") -> GibbsKernel:
    """Return the kernel of a loss. That of a score widens with the square root of a large side."""
    if lift == "ink":
        return GibbsKernel(2.0, INK_METRIC)
    metric = (1.0, 1.5, 3.0) if orientations > 2 else (1.0, 1.0, 3.0)
    return GibbsKernel(2.0, metric, spacing=math.sqrt(min(DIGIT_SIDE / side, 1.0)))


def barycenter_kernel(side: int, orientations: int, lift: str = "score") -> GibbsKernel:
    """Return the kernel of a barycenter. Its blur shows, so it stops widening at `LEAST_SIDE`."""
    if lift == "ink":  # no negative part thins its strokes again
        return GibbsKernel(1.0, INK_METRIC)
    return default_kernel(min(side, LEAST_SIDE), orientations)


def working_size(size: tuple[int, ...], longest: int) -> tuple[int, ...]:
    shrink = min(longest / max(size), 1.0)
    return tuple(max(round(side * shrink), 1) for side in size)


def budgeted_side(
    size: tuple[int, ...],
    members: int,
    weighted: Tensor,
    orientations: int,
    memory: Callable[[tuple[int, ...]], int],
) -> int:
    """Return the longest side within the budget.

    It does not depend on the machine, so nor do results.

    weighted is how many members have a weight in each problem, and memory the bytes on a grid.
    """
    lone = int((weighted == 1).sum())
    problems = weighted.numel() - lone + LONE_IMAGE_WORK * lone
    slices = distinct_slices(orientations)
    pixel_work = members * slices * max(orientations / (16 * distinct_slices(16)), SLICE_WORK)

    def largest(least: int, most: int, work_share: float, memory_share: float) -> int:
        def too_dear(side: int) -> bool:
            grid = working_size(size, side)
            work = pixel_work * math.prod(grid) / work_share
            slow = work * min(problems, 1) > WORK_A_BARYCENTER or work * problems > WORK_A_CALL
            return slow or memory(grid) > memory_share * MEMORY_A_CALL

        larger = range(least + 1, min(max(size), most) + 1)
        return least + bisect.bisect_left(larger, True, key=too_dear)

    side = largest(LEAST_SIDE, LARGE_SIDE, 1, 1)
    return largest(side, LARGEST_SIDE, MORE_WORK, MORE_MEMORY) if side == LARGE_SIDE else side


def _resized_rows(rows: Tensor, size: int) -> Tensor:
    """Return the mean of each row under a hat that is as wide as two cells of the coarser grid."""
    length, steps = (
        rows.shape[-1],
        functools.partial(torch.arange, dtype=widest(rows), device=rows.device),
    )
    reach = max(length / size, 1)
    centres = (steps(size)[:, None] + 0.5) * (length / size) - 0.5
    cells = (centres - reach).ceil() + steps(math.floor(2 * reach) + 1)
    hats = (1 - (cells - centres).abs() / reach).clamp_min(0) * ((cells >= 0) & (cells < length))
    samples = rows.index_select(-1, cells.clamp(0, length - 1).long().flatten())
    return (samples.unflatten(-1, cells.shape) * (hats / hats.sum(1, keepdim=True)).to(rows)).sum(
        -1
    )


def resized(images: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return the images at this size, by antialiased bilinear interpolation."""
    if images.shape[-2:] == size or not images.numel():
        return images.reshape(*images.shape[:-2], *size)
    # On CUDA, torch's own limits how far it shrinks, and has no deterministic backward pass.
    if not images.is_cpu:
        return _resized_rows(_resized_rows(images, size[1]).mT, size[0]).mT.contiguous()
    flat = images.reshape(-1, 1, *images.shape[-2:])
    return interpolate(flat, size, mode="bilinear", antialias=True).view(*images.shape[:-2], *size)
