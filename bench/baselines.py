"""What plain PyTorch offers for the same work, with weights from the definitions."""

import functools
import math

import dense
import torch


def radius(kernel, f):
    """Return the radius of the window that holds the kernel to the rounding of f's type."""
    reach = (-math.log(torch.finfo(f.dtype).eps / 2) * kernel.eps) ** (1 / kernel.p)
    return min(int(reach / (min(kernel.metric[:2]) * kernel.spacing)), max(f.shape[-2:]) - 1)


@functools.lru_cache(maxsize=2)
def window(kernel, orientations, radius):
    """K as float64 [N, N, side, side]. Subnormal weights would slow a peer down unfairly."""
    side = 2 * radius + 1
    centres = torch.arange(orientations) * side**2 + side**2 // 2
    gains = dense.log_kernel(kernel, (orientations, side, side), centres).T
    return gains.exp().masked_fill(gains < -69, 0).reshape(-1, orientations, side, side)


def channels_last(f):
    return f.contiguous(memory_format=torch.channels_last)


def conv2d(kernel, radius, like):
    weights = channels_last(window(kernel, like.shape[-3], radius).to(like))
    return lambda f: torch.conv2d(f, weights, padding=radius)


def by_fft(kernel, radius, like):
    """K is even, so its spectrum is real, and mixes the orientations by one product a frequency."""
    batch, orientations, height, width = like.shape
    size = [
        -(-(side + radius) // 16) * 16 for side in (max(height, radius + 1), max(width, radius + 1))
    ]
    weights = window(kernel, orientations, radius).to(like)
    weights = torch.nn.functional.pad(
        weights, (0, size[1] - 2 * radius - 1, 0, size[0] - 2 * radius - 1)
    )
    spectra = (
        torch.fft.rfft2(weights.roll((-radius, -radius), (2, 3)))
        .real.permute(2, 3, 0, 1)
        .contiguous()
    )

    def convolve(f):
        modes = torch.view_as_real(torch.fft.rfft2(f, size)).permute(2, 3, 1, 0, 4).flatten(3)
        mixed = torch.view_as_complex((spectra @ modes).unflatten(3, (batch, 2)))
        return torch.fft.irfft2(mixed.permute(3, 2, 0, 1), size)[..., :height, :width]

    return convolve


def scale(smooth, given, aim, tol, max_iter=5000):
    """The paper's iterations, to a residual that trusts the window. aim(K u) is a marginal."""
    given = channels_last(given)
    seen = smooth(torch.ones_like(given))
    for _ in range(max_iter):
        u = given / seen
        spread = smooth(u).clamp_min(1e-36)
        marginal = aim(spread)
        seen = smooth(v := marginal / spread)
        if not (u * seen - given).abs().sum() / len(given) > tol:
            break
    return marginal, u, v


def papers_barycenter(kernel, measures, tol=1e-3, radius=7):
    return scale(
        conv2d(kernel, radius, measures), measures, lambda spread: spread.log().mean(0).exp(), tol
    )[0]
