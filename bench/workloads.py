"""Inputs for the benchmarks, and what plain PyTorch offers for the same work."""

import functools

import dense
import torch
from PIL import Image, ImageDraw
from samples import METRIC, lifted

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def conv2d(radius, orientations=16):
    """The kernel in a square window, as a channels-last convolution."""
    side = 2 * radius + 1
    centres = torch.arange(orientations) * side**2 + side**2 // 2
    gains = dense.log_kernel(KERNEL, (orientations, side, side), centres).T
    # Subnormal weights would slow it down unfairly.
    weights = gains.exp().masked_fill(gains < -69, 0).float().reshape(-1, orientations, side, side)
    weights = channels_last(weights)
    return lambda f: torch.conv2d(f, weights, padding=radius)


def channels_last(f):
    return f.contiguous(memory_format=torch.channels_last)


def papers_loop(measures, tol):
    """Plain scaling iterations with a 15 x 15 window, to a residual that trusts that window."""
    smooth, given = conv2d(7), channels_last(measures)
    seen = smooth(torch.ones_like(given))
    while True:
        u = given / seen
        spread = smooth(u).clamp_min(1e-36)
        centre = spread.log().mean(0).exp()
        seen = smooth(centre / spread)
        if not (u * seen - given).abs().sum() / len(given) > tol:
            return centre


@functools.cache
def doodles():
    """The lifts of a drawn house and a drawn umbrella, [2, 16, 64, 64]."""
    house, umbrella = (Image.new("L", (256, 256)) for _ in range(2))
    pen = {"fill": 255, "width": 7}
    ImageDraw.Draw(house).line(
        [(40, 120), (40, 232), (216, 232), (216, 120), (40, 120), (128, 24), (216, 120)], **pen
    )
    draw = ImageDraw.Draw(umbrella)
    draw.arc((24, 24, 232, 200), 180, 360, **pen)
    draw.line([(24, 112), (232, 112), (128, 112), (128, 212)], **pen)
    draw.arc((84, 188, 132, 236), 0, 180, **pen)
    pixels = [bytearray(image.reduce(4).tobytes()) for image in (house, umbrella)]
    return lifted(
        torch.stack([torch.frombuffer(p, dtype=torch.uint8) for p in pixels]).view(2, 64, 64)
    )


@functools.cache
def potentials():
    """Log-scalings from 40 iterations between the doodles, with their symmetry broken."""
    log_masses, log_v = doodles().log(), torch.zeros(2, 16, 64, 64)
    for _ in range(40):
        spread = KERNEL.log_apply(log_masses - KERNEL.log_apply(log_v))
        log_v = spread.mean(0) - spread
    log_u = log_masses - KERNEL.log_apply(log_v)
    return torch.stack([log_u[0], log_v[0]]) + 0.01 * torch.rand(log_v.shape)
