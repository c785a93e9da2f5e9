"""The lift by cake wavelets. LieTorch's are periodic and have a radial window, unlike ours."""

import math

import torch
from torch import Tensor

from se2cuda._inputs import check_devices, count, positive
from se2cuda._traffic import Resident, upload
from se2cuda._transforms import is_traced
from se2cuda.compat.lietorch._common import EPSILON, IMAGE, angles, as_input, returned
from se2cuda.geometry.group import wrapped
from se2cuda.lifting.scores import b_spline


def _spectra(
    size: int, orientations: int, degree: int, inflection: float | None, order: int
) -> Tensor:
    x = torch.arange(size, dtype=torch.float64, device="cpu") - size // 2
    offsets = wrapped(torch.atan2(x[:, None], x) - angles(orientations, x) - math.pi / 2)
    spectra = b_spline(offsets * (orientations / (2 * math.pi)), degree)
    if inflection is not None:
        rho = EPSILON + x.hypot(x[:, None]) * (2 / size * math.sqrt(order + 0.5) / inflection)
        # A Gaussian times the Taylor polynomial of its inverse.
        spectra = spectra * torch.special.gammaincc(x.new_full((), order + 1), rho * rho)
    return spectra[None, None]


_kept_spectra: Resident[Tensor] = Resident(8)


def _design(
    orientations: int, spline_order: int, inflection_point: float | None, mn_order: int
) -> tuple[int, int, float | None, int]:
    return (
        count(orientations, "orientations"),
        count(spline_order, "spline_order", 0),
        None if inflection_point is None else positive(inflection_point, "inflection_point"),
        count(mn_order, "mn_order", 0),
    )


def cakewavelet_stack_fourier(
    N_spatial: int,
    orientations: int,
    spline_order: int = 3,
    inflection_point: float | None = 0.8,
    mn_order: int = 8,
) -> Tensor:
    """Return the centred spectra of cake wavelets.

    They are float32 [1, 1, Or, N_spatial, N_spatial], on the CPU.

    Each is a B-spline of the angle. It fades at inflection_point times the highest frequency, more
    sharply for a larger mn_order, or not at all if that is None.
    """
    design = _design(orientations, spline_order, inflection_point, mn_order)
    return _spectra(count(N_spatial, "N_spatial"), *design).float()


def lift_m2_cakewavelets(x: Tensor, cws_F: Tensor) -> Tensor:
    """Return the real part of images [B, C, H, W] filtered by centred spectra.

    Those are [1 or B, 1 or C, Or, h, w].
    """
    images = as_input(x, IMAGE)
    if cws_F.dim() != 5 or any(cws_F.shape[k] not in (1, images.shape[k]) for k in (0, 1)):
        raise ValueError(f"cws_F must be [1 or B, 1 or C, Or, h, w], not {list(cws_F.shape)}")
    check_devices(x=images, cws_F=cws_F)
    height, width = images.shape[2:]
    if not len(images):  # the transform refuses an empty batch
        return returned(images[:, :, None].repeat(1, 1, cws_F.shape[2], 1, 1), x)
    rows, columns = height - cws_F.shape[3], width - cws_F.shape[4]
    margins = columns - columns // 2, columns // 2, rows - rows // 2, rows // 2
    spectra = torch.nn.functional.pad(cws_F, margins).roll((height // 2, width // 2), (3, 4))
    # The real part of the result comes from the Hermitian part of the filter.
    spectra = (spectra + spectra.flip(3, 4).roll((1, 1), (3, 4)).conj()) / 2
    filtered = torch.fft.rfft2(images)[:, :, None] * spectra[..., : width // 2 + 1]
    return returned(torch.fft.irfft2(filtered, (height, width)).to(images.dtype), x)


class LiftM2Cakewavelets(torch.nn.Module):
    """`lift_m2_cakewavelets` with the `cakewavelet_stack_fourier` of the image's shorter side."""

    def __init__(
        self,
        in_channels: int,
        orientations: int,
        spline_order: int = 3,
        inflection_point: float | None = 0.8,
        mn_order: int = 8,
    ) -> None:
        super().__init__()
        self.in_channels = self.out_channels = count(in_channels, "in_channels")
        self.orientations, self.spline_order, self.inflection_point, self.mn_order = _design(
            orientations, spline_order, inflection_point, mn_order
        )

    def forward(self, x: Tensor) -> Tensor:
        images = as_input(x, IMAGE)
        size = min(images.shape[2], images.shape[3])
        design = size, self.orientations, self.spline_order, self.inflection_point, self.mn_order
        if is_traced():
            spectra = _spectra(*design).to(images)
        else:
            spectra = _kept_spectra.get(
                (design, images.dtype),
                images.device,
                lambda: upload(_spectra(*design), images.device, images.dtype),
            )
        return returned(lift_m2_cakewavelets(images, spectra), x)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.orientations}"
