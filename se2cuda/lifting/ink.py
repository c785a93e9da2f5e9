"""The ink lift, which shares the ink of each pixel among the orientations of the strokes there.

A stroke along theta bends sharply across theta. So each orientation gets an energy: the square of
the image's second derivative across it, averaged over a small window. Unlike a structure tensor,
that has a peak for each stroke of a crossing. The shares are a softmax of the energies.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from se2cuda import ops
from se2cuda._inputs import as_grid, check_values, count
from se2cuda.kernels.grid import unfolded
from se2cuda.lifting.scores import distinct_slices, require_room_to_lift

# These four were chosen by nearest-neighbour accuracy on MNIST, which changes little around them.
DERIVATIVE_WIDTH, WINDOW_WIDTH = 1.0, 0.8  # standard deviations, in pixels
SHARPNESS = 4.0  # of the softmax; a straight stroke is then spread by about 9 degrees
FLATNESS = 0.1  # a second derivative under this share of the local ink tells of no stroke
DERIVATIVE_RADIUS, WINDOW_RADIUS = 3, 2


def _gaussian(width: float, radius: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the offsets along one axis, and the weights [kH, kW] of a Gaussian with sum 1."""
    offsets = torch.arange(-radius, radius + 1, dtype=like.dtype, device=like.device)
    weights = (offsets * offsets / (-2 * width**2)).softmax(0)
    return offsets, weights[:, None] * weights


def _filters(orientations: int, like: Tensor) -> Tensor:
    """Return the second derivative across each distinct orientation, and last a faint blur."""
    offsets, blur = _gaussian(DERIVATIVE_WIDTH, DERIVATIVE_RADIUS, like)
    steps = torch.arange(distinct_slices(orientations), dtype=like.dtype, device=like.device)
    angles = steps[:, None, None] * (2 * math.pi / orientations)
    squares = (offsets[:, None] * angles.cos() - offsets * angles.sin()).square()
    # Each sums to zero, so that it sees nothing in an even grey.
    bends = blur * (squares - (blur * squares).sum((1, 2), keepdim=True)) / DERIVATIVE_WIDTH**4
    return torch.cat([bends, FLATNESS * blur[None]])


def distinct_ink(images: Tensor, orientations: int) -> Tensor:
    """Return the lift of checked images, without the second half where that repeats the first."""
    slices, margin = distinct_slices(orientations), WINDOW_RADIUS
    images = images.unsqueeze(-3)
    if slices == 1:
        return images / orientations
    # The shares do not depend on the scale, which only keeps the squares within range.
    peak = images.detach().amax((-2, -1), keepdim=True)
    padded = pad(images / peak.where(peak > 0, 1), [margin] * 4)
    copies = padded.expand(*images.shape[:-3], slices + 1, -1, -1)
    bends = ops.group_conv(copies, _filters(orientations, images)[None, :, None], "auto")
    window = _gaussian(WINDOW_WIDTH, margin, images)[1].expand(1, slices + 1, 1, -1, -1)
    means = ops.group_conv(bends * bends, window, "auto")[..., margin:-margin, margin:-margin]
    energies, flat = means.split([slices, 1], -3)
    scale = energies.mean(-3, keepdim=True) + flat + torch.finfo(images.dtype).eps ** 2
    return (energies * (SHARPNESS / scale)).softmax(-3) * (images * (slices / orientations))


def lift_ink(image: Any, orientations: int = 16) -> Tensor:
    """Return an image [..., H, W] as a measure [..., N, H, W] that lies on its ink.

    Each pixel's value is shared among the orientations of the strokes within 5 pixels of it, and
    evenly where there are none. So `project` gives the image back, and a blank margin changes
    nothing. It is differentiable. For even N the second half of the slices repeats the first bit
    for bit, which lets the solvers do half of the work.

    Args:
        image: light ink on a ground of zero. No value may be negative.
        orientations: N. Slice k holds the strokes along theta = 2 pi k / N.
    """
    image, orientations = as_grid(image, "image", ("H", "W")), count(orientations, "orientations")
    require_room_to_lift("lift_ink", image, orientations)
    check_values(image, "image")
    return unfolded(distinct_ink(image, orientations), orientations)
