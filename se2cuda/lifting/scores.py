"""Orientation scores by cake wavelets."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_values, count

CELLS_AT_ONCE = 1 << 21


def b_spline(x: Tensor, degree: int) -> Tensor:
    """The centred cardinal B-spline of degree 1, 2 or 3."""
    inside = (degree + 1) / 2 - x.abs()
    outer, inner = inside.clamp_min(0) ** degree, (inside - 1).clamp_min(0) ** degree
    return (outer - (degree + 1) * inner) / math.factorial(degree)


def wedges(steps: Tensor, orientations: int) -> Tensor:
    """The distinct real wavelets at polar angles [rows, columns], in steps of one orientation."""
    distinct = orientations if orientations % 2 else orientations // 2
    # The real part of a score averages a wedge with the opposite one, half a period away.
    period = orientations / 2
    offset = (steps - torch.arange(distinct)[:, None, None]) % period
    images = math.ceil(2 / period)
    spectra = torch.zeros_like(offset)
    for image in range(-images, images + 1):
        spectra += b_spline(offset + image * period, 3) / 2
    return spectra


def padded_size(size: int) -> int:
    """Odd, to have no lone Nyquist row; long enough not to wrap; and quick to transform."""
    length = 2 * size - 1
    while pow(3 * 5 * 7, length.bit_length(), length):
        length += 2
    return length


@functools.lru_cache(maxsize=4)
def cake_wavelets(orientations: int, rows: int, columns: int) -> Tensor:
    """The spectra of the distinct real wavelets, float64 [N or N / 2, rows, columns // 2 + 1]."""
    # Cached tensors must suit any later caller, whatever mode the first one is in.
    with torch.inference_mode(False), torch.device("cpu"):
        fy = torch.fft.fftfreq(rows, dtype=torch.float64)[:, None]
        fx = torch.fft.rfftfreq(columns, dtype=torch.float64)
        steps = (torch.atan2(fy, fx) - math.pi / 2) * (orientations / (2 * math.pi))
        spectra = wedges(steps, orientations)
        spectra[:, 0, 0] = 1 / orientations
        return spectra


def distinct_scores(images: Tensor, orientations: int) -> Tensor:
    """The scores of [B, H, W], without the second half where it only repeats the first."""
    if orientations <= 2:  # the wavelets are flat, and a transform would only add rounding
        return images[:, None] / orientations
    height, width = images.shape[-2:]
    size = padded_size(height), padded_size(width)
    spectra = cake_wavelets(orientations, *size).to(images)
    if not len(images):
        return images[:, None].expand(-1, len(spectra), -1, -1)
    chunks = images.split(max(CELLS_AT_ONCE // (len(spectra) * math.prod(size)), 1))
    scores = []
    for chunk in chunks:
        filtered = torch.fft.rfft2(chunk, s=size)[:, None] * spectra
        scores.append(torch.fft.irfft2(filtered, s=size)[..., :height, :width].contiguous())
    return torch.cat(scores)


def lift_image(image: Any, orientations: int = 16) -> Tensor:
    """The signed orientation score [..., N, H, W] of an image [..., H, W]. Differentiable.

    Slice k responds to lines along theta = 2 pi k / N. For even N the second half of the slices
    repeats the first bit for bit, which lets the solvers do half of the work.
    """
    image, orientations = as_grid(image, "image", ("H", "W")), count(orientations, "orientations")
    if not torch.compiler.is_compiling():
        check_values(image, "image", signed=True)
    scores = distinct_scores(image.reshape(-1, *image.shape[-2:]), orientations)
    if orientations % 2 == 0:
        scores = torch.cat([scores, scores], 1)
    return scores.reshape(*image.shape[:-2], *scores.shape[1:])


def project(score: Any) -> Tensor:
    """The sum over orientations, [..., N, H, W] to [..., H, W]. It undoes `lift_image`."""
    return as_grid(score, "score").sum(-3)
