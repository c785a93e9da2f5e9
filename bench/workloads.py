"""Inputs for the benchmarks."""

import functools

import dense
import torch
from basics import METRIC, digits, lifted, normalised
from PIL import Image, ImageDraw

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def kernel_on(backend):
    return se2cuda.GibbsKernel(KERNEL.eps, KERNEL.metric, backend=backend)


def many_digits(count):
    """Return the lifts of 500 twos, each at as many of 12 shifts as it takes."""
    measures = torch.empty(count, 16, 28, 28)
    for first in range(0, count, 500):
        images = digits(2, min(count - first, 500)).roll(divmod(first // 500, 4), (1, 2))
        measures[first : first + 500] = lifted(images)
    return measures


def waves(shape):
    """Smooth logs, as steep as the scalings of a real solve."""
    x, y, theta = (axis.view(shape[1:]) for axis in dense.poses(shape[1:]))
    phase = torch.arange(shape[0])[:, None, None, None]
    return 60 * (x / 10 + phase).sin() * (y / 12).cos() + 3 * theta.sin()


def enlarged_digits(side):
    """A 4 and a 9 of mass 1, float64 [2, side, side]."""
    pair = torch.stack([digits(4, 1), digits(9, 1)]).double()
    return normalised(torch.nn.functional.interpolate(pair, side, mode="bilinear"))[:, 0]


def drawings(side):
    """A house and an umbrella, [2, side, side]."""
    scale = side / 64  # they are drawn at four times the side
    house, umbrella = (Image.new("L", (4 * side, 4 * side)) for _ in range(2))
    pen = {"fill": 255, "width": round(7 * scale**0.5)}

    def at(*coordinates):
        return [scale * coordinate for coordinate in coordinates]

    ImageDraw.Draw(house).line(
        at(40, 120, 40, 232, 216, 232, 216, 120, 40, 120, 128, 24, 216, 120), **pen
    )
    draw = ImageDraw.Draw(umbrella)
    draw.arc(at(24, 24, 232, 200), 180, 360, **pen)
    draw.line(at(24, 112, 232, 112, 128, 112, 128, 212), **pen)
    draw.arc(at(84, 188, 132, 236), 0, 180, **pen)
    pixels = [bytearray(image.reduce(4).tobytes()) for image in (house, umbrella)]
    return torch.stack([torch.frombuffer(p, dtype=torch.uint8) for p in pixels]).view(2, side, side)


def masks_and_guesses(side):
    """Four masks of thin lines, the last one empty, and a blurred, shifted guess at each."""
    both = (drawings(128) > 127).float().repeat(1, 2, 2)
    masks = torch.cat([both, both.mT]).roll((-24, -16), (1, 2))[:, :side, :side].contiguous()
    guesses = 0.01 + 0.8 * torch.nn.functional.avg_pool2d(masks.roll((2, 1), (1, 2)), 5, 1, 2)
    masks[3] = 0
    return masks, guesses


@functools.cache
def doodles(side=64):
    """The lifts of those, [2, 16, side, side]."""
    return lifted(drawings(side))


@functools.cache
def potentials():
    """Log-scalings from 40 iterations between the doodles, with their symmetry broken."""
    log_masses, log_v = doodles().log(), torch.zeros(2, 16, 64, 64)
    for _ in range(40):
        spread = KERNEL.log_apply(log_masses - KERNEL.log_apply(log_v))
        log_v = spread.mean(0) - spread
    log_u = log_masses - KERNEL.log_apply(log_v)
    return torch.stack([log_u[0], log_v[0]]) + 0.01 * torch.rand(log_v.shape)
