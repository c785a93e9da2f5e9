"""Closes the gaps in lines, by a flow that spreads ink along its own orientation."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import max_pool2d

from se2cuda._inputs import GRID, as_grid, count, real
from se2cuda._transforms import undifferentiated
from se2cuda.images.grid import default_kernel
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.volume import check_lifts
from se2cuda.lifting.scores import lift_image, project, require_room_to_lift
from se2cuda.solvers.energies import Entropy, PorousMedium
from se2cuda.solvers.flow import gradient_flow
from se2cuda.solvers.job import MAX_ITER
from se2cuda.solvers.request import total_mass

# The paper's metric, and a kernel about a cell long on the grid that its time step suits.
METRIC, EPS, SPACING = (1.0, math.sqrt(10), math.sqrt(2)), 0.0128, 0.1
HAZE = 0.1  # of a score's peak: the wavelets' long tails, which would join all to all
LEVEL_WINDOW = 5  # pixels; wide enough to reach the middle of a line from its soft edge


def completion_kernel(orientations: int) -> GibbsKernel:
    """Return the default kernel for completing lines.

    It is isotropic if there are no orientations to follow.
    """
    metric = METRIC if orientations > 2 else default_kernel(1, orientations).metric
    return GibbsKernel(EPS, metric, spacing=SPACING)


def _without_haze(image: Tensor, orientations: int) -> Tensor:
    """Return the score less its haze, with each line as strong as it is in the image."""

    def crests(images: Tensor) -> Tensor:
        score = lift_image(images, orientations)
        return (score - HAZE * score.amax(GRID, keepdim=True)).clamp_min(0)

    # A faint line lies under the haze of a bright one, so all are also lifted at one brightness.
    ink = image - image.amin((-2, -1), keepdim=True)
    flat = ink.reshape(-1, 1, *ink.shape[-2:])
    level = max_pool2d(flat, LEVEL_WINDOW, 1, LEVEL_WINDOW // 2).view(ink.shape)
    return crests(image).maximum(crests(ink / level.where(level > 0, 1)) * level.unsqueeze(-3))


@undifferentiated("complete_lines")
def complete_lines(
    image: Any,
    *,
    kernel: Kernel | None = None,
    orientations: int = 16,
    steps: int = 6,
    tau: float = 0.3,
    exponent: float = 5.0,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> Tensor:
    """Close gaps in lines by the porous-medium flow of an image's score.

    The result is images [steps + 1, ..., H, W] of mass 1.

    Args:
        image: [..., H, W], not negative, with ink as mass. The flow starts from its score less the
            wavelets' haze, as a density of up to 1.
        kernel: by default `GibbsKernel(0.0128, (1, sqrt(10), sqrt(2)), spacing=0.1)`, which bridges
            gaps of a few pixels.
        orientations: how many to lift to.
        steps, tau: as for `gradient_flow`.
        exponent: that of the porous medium, at least 1. At 1 it is the heat equation.
        tol, max_iter, progress: as for `gradient_flow`.

    The result is not differentiable.
    """
    image = as_grid(image, "image", ("H", "W"))
    orientations, exponent = count(orientations, "orientations"), real(exponent, "exponent")
    if not 1 <= exponent < math.inf:
        raise ValueError(f"exponent must be finite and at least 1, not {exponent}")
    require_room_to_lift("complete_lines", image, orientations)
    total_mass(image.unsqueeze(-3), "image")
    check_lifts(kernel, orientations)
    if kernel is None:
        kernel = completion_kernel(orientations)
    score = _without_haze(image, orientations)
    volume = operator_for(kernel, orientations).cell_volume
    result = gradient_flow(
        score * (volume / score.amax(GRID, keepdim=True)),
        kernel,
        Entropy() if exponent == 1 else PorousMedium(exponent),
        tau=tau,
        steps=steps,
        debias=False,  # the kernel's own blur is what crosses a gap
        tol=tol,
        max_iter=max_iter,
        progress=progress,
    )
    frames = project(result.measures)
    return frames / frames.sum((-2, -1), keepdim=True)
