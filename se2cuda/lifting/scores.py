"""Orientation scores by cake wavelets."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_values, count
from se2cuda._memory import require_memory
from se2cuda._operators import Operator
from se2cuda._traffic import Resident, upload
from se2cuda._transforms import is_traced
from se2cuda.kernels.grid import unfolded

LIFT_COPIES = 4  # of all orientations, that are alive at once while images are lifted
CELLS_AT_ONCE = 1 << 21
CELLS_IN_CACHE = 1 << 17  # a spline takes some thirty passes over its argument


def b_spline(x: Tensor, degree: int) -> Tensor:
    """Return the centred cardinal B-spline."""
    inside = (degree + 1) / 2 - x.abs()
    if degree == 0:
        return (inside.sign() + 1) / 2
    total = inside.clamp_min(0) ** degree
    for k in range(1, degree // 2 + 1):
        total = total + (-1) ** k * math.comb(degree + 1, k) * (inside - k).clamp_min(0) ** degree
    return total / math.factorial(degree)


def wedges(steps: Tensor, orientations: int) -> Tensor:
    """Return the distinct real wavelets at polar angles [rows, columns], in orientation steps."""
    # The real part of a score averages a wedge with the opposite one, half a period away.
    period = orientations / 2
    offset = (
        steps - torch.arange(distinct_slices(orientations), device=steps.device)[:, None, None]
    ) % period
    images = math.ceil(2 / period)
    spectra = torch.zeros_like(offset)
    for image in range(-images, images + 1):
        spectra += b_spline(offset + image * period, 3) / 2
    return spectra


def padded_size(size: int) -> int:
    """Return a quick FFT length that does not wrap. It is odd, so has no lone Nyquist row."""
    length = 2 * size - 1
    while pow(3 * 5 * 7, length.bit_length(), length):
        length += 2
    return length


def cake_wavelets(orientations: int, rows: int, columns: int) -> Tensor:
    """Return the spectra of the distinct real wavelets.

    They are float64, [N or N / 2, rows, columns // 2 + 1].
    """
    fy = torch.fft.fftfreq(rows, dtype=torch.float64)[:, None]
    fx = torch.fft.rfftfreq(columns, dtype=torch.float64)
    steps = (torch.atan2(fy, fx) - math.pi / 2) * (orientations / (2 * math.pi))
    spectra = steps.new_empty(distinct_slices(orientations), *steps.shape)
    at_once = max(CELLS_IN_CACHE // spectra[:, 0].numel(), 1)
    for start in range(0, rows, at_once):
        spectra[:, start : start + at_once] = wedges(steps[start : start + at_once], orientations)
    spectra[:, 0, 0] = 1 / orientations
    return spectra


_kept_wavelets: Resident[Tensor] = Resident(4)


def distinct_slices(orientations: int) -> int:
    """Return how many slices of a lift differ.

    If their number is even, the second half repeats the first.
    """
    return orientations // (2 - orientations % 2)


def _filtered(fields: Tensor, orientations: int, *, summed: bool) -> Tensor:
    """Filter fields [..., 1 or slices, H, W] by the wavelets, into a slice each or their sum."""
    height, width = fields.shape[-2:]
    slices = () if summed else (distinct_slices(orientations),)
    result = fields.new_empty(*fields.shape[:-3], *slices, height, width)
    if orientations <= 2:  # the wavelets are flat, and a transform would only add rounding
        return result.copy_(fields.view(result.shape)).div_(orientations)
    size = padded_size(height), padded_size(width)
    spectra = _kept_wavelets.get(
        (orientations, size, fields.dtype),
        fields.device,
        lambda: upload(cake_wavelets(orientations, *size), fields.device, fields.dtype),
    )
    flat, rows = fields.reshape(-1, *fields.shape[-3:]), result.view(-1, *slices, height, width)
    at_once = max(CELLS_AT_ONCE // (len(spectra) * math.prod(size)), 1)
    for start in range(0, len(flat), at_once):
        filtered = torch.fft.rfft2(flat[start : start + at_once], s=size) * spectra
        back = torch.fft.ifft(filtered.sum(1) if summed else filtered, dim=-2)[..., :height, :]
        rows[start : start + at_once] = torch.fft.irfft(back, size[1])[..., :width]
    return result


# The scores of images [..., H, W], without the second half where it only repeats the first.
distinct_scores: Operator = Operator(
    "_scores(Tensor images, int orientations) -> Tensor",
    lambda images, n: _filtered(images.unsqueeze(-3), n, summed=False),
    fake=lambda images, n: images.new_empty(
        *images.shape[:-2], distinct_slices(n), *images.shape[-2:]
    ),
    fields=(0,),
    backward=lambda saved, grad: [scores_adjoint(grad, saved.inputs[1])],
    jvp=lambda saved, tangent, _: distinct_scores(tangent, saved.inputs[1]),
)
scores_adjoint: Operator = Operator(
    "_scores_adjoint(Tensor scores, int orientations) -> Tensor",
    functools.partial(_filtered, summed=True),
    fake=lambda scores, n: scores.new_empty((*scores.shape[:-3], *scores.shape[-2:])),
    fields=(0,),
    backward=lambda saved, grad: [distinct_scores(grad, saved.inputs[1])],
    jvp=lambda saved, tangent, _: scores_adjoint(tangent, saved.inputs[1]),
)


def require_room_to_lift(name: str, images: Tensor, orientations: int) -> None:
    """Raise MemoryError unless either lift of these images fits."""
    if not is_traced():
        require_memory(
            name, LIFT_COPIES * orientations * images.numel() * images.element_size(), images.device
        )


def lift_image(image: Any, orientations: int = 16) -> Tensor:
    """Return the signed orientation score [..., N, H, W] of an image [..., H, W].

    It is differentiable.

    Slice k responds to lines along theta = 2 pi k / N. For even N the second half of the slices
    repeats the first bit for bit, which lets the solvers do half of the work.

    Args:
        orientations: N.
    """
    image, orientations = as_grid(image, "image", ("H", "W")), count(orientations, "orientations")
    require_room_to_lift("lift_image", image, orientations)
    check_values(image, "image", signed=True)
    scores: Tensor = distinct_scores(image, orientations)
    return unfolded(scores, orientations)


def project(score: Any) -> Tensor:
    """Return the sum of a score [..., N, H, W] over its orientations.

    It undoes `lift_image` and `lift_ink`.
    """
    return as_grid(score, "score").sum(-3)
