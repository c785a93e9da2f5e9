"""What each command computes, from images [n, H, W] on the working grid."""

import math
import sys
from argparse import Namespace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from se2cuda._inputs import GRID
from se2cuda.kernels.base import operator_for
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.lifting.images import default_kernel, image_barycenter, resized, working_size
from se2cuda.lifting.loss import signed_parts
from se2cuda.lifting.scores import lift_image, project
from se2cuda.solvers.energies import Entropy, PorousMedium
from se2cuda.solvers.flow import gradient_flow
from se2cuda.solvers.job import ConvergenceWarning
from se2cuda.solvers.sinkhorn import sinkhorn

__all__ = ["ConvergenceWarning", "device_named", "solve"]

FLOW_METRIC, FLOW_EPS, FLOW_SPACING = (1.0, math.sqrt(10), math.sqrt(2)), 0.0128, 0.1
MOST_COMPARED = 200


def device_named(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.ones(1, device=name).item()
    except Exception as error:  # torch raises several kinds
        raise ValueError(
            f"--device {name} cannot be used: {str(error).splitlines()[0][:120]}"
        ) from None
    return torch.device(name)


def _kernel(options: Namespace, side: int) -> GibbsKernel:
    usual = default_kernel(side, options.orientations)
    eps, metric, spacing = usual.eps, usual.metric, usual.spacing
    if options.command == "flow":
        eps, spacing = FLOW_EPS, FLOW_SPACING
        metric = FLOW_METRIC if options.orientations > 2 else metric
    return GibbsKernel(
        options.eps or eps,
        options.metric or metric,
        spacing=spacing,
        distance=options.distance,
    )


def _barycenter(
    options: Namespace, images: Tensor, kernel: GibbsKernel, weights: object = None
) -> Tensor:
    # In a drawing, much of the image is bare ground.
    drawings = bool((images[:256] < 0.05).float().mean() > 0.4)
    return image_barycenter(
        images,
        options.weights if weights is None else weights,
        kernel=kernel,
        orientations=options.orientations,
        sharpen=drawings if options.sharpen is None else options.sharpen,
        tol=options.tol,
        max_iter=options.max_iter,
        progress=options.progress,
    )


def _interpolate(options: Namespace, images: Tensor, kernel: GibbsKernel) -> Tensor:
    t = torch.linspace(0, 1, options.frames, device=images.device)
    pairs = torch.stack([images[:-1], images[1:]], 1)[:, None]
    legs = _barycenter(options, pairs, kernel, torch.stack([1 - t, t], 1))
    return torch.cat([legs[0, :1], legs[:, 1:].flatten(0, 1)])


def _distance(options: Namespace, images: Tensor, kernel: GibbsKernel) -> Tensor:
    if len(images) > MOST_COMPARED:
        raise ValueError(
            f"distance compares at most {MOST_COMPARED} images, not {len(images):,}; use --limit"
        )
    parts = signed_parts(images, options.orientations, "an image")
    parts /= parts.sum(GRID, keepdim=True)
    costs = images.new_zeros(len(images), len(images))
    pairs = list(combinations_with_replacement(range(len(images)), 2))
    for i, j in tqdm(pairs, unit=" pairs", disable=not options.progress):
        result = sinkhorn(parts[i], parts[j], kernel, tol=options.tol, max_iter=options.max_iter)
        costs[i, j] = costs[j, i] = result.value.mean()
    # The divergence of `SinkhornLoss`, with each image solved against itself only once.
    return costs - (costs.diag()[:, None] + costs.diag()) / 2


def _flow(options: Namespace, images: Tensor, kernel: GibbsKernel) -> Tensor:
    score = lift_image(images[0], options.orientations)
    score = (score - 0.1 * score.max()).clamp_min(0)  # without the faint haze of the wavelets
    volume = operator_for(kernel, options.orientations, score.device).cell_volume
    energy = Entropy() if options.exponent == 1 else PorousMedium(options.exponent)
    measures = gradient_flow(
        score * (volume / score.max()),
        kernel,
        energy,
        tau=options.tau,
        steps=options.steps,
        tol=options.tol,
        max_iter=options.max_iter,
        progress=options.progress,
    ).measures
    return project(measures)


def solve(options: Namespace, given: np.ndarray, device: torch.device) -> np.ndarray:
    """Images have the size of the given ones, and mass 1."""
    options.progress = sys.stderr.isatty() and not options.quiet
    size = working_size(given.shape[1:], options.grid)
    images = resized(torch.from_numpy(given), size).to(device)
    command = {
        "barycenter": _barycenter,
        "interpolate": _interpolate,
        "distance": _distance,
        "flow": _flow,
    }
    result = command[options.command](options, images, _kernel(options, max(size))).cpu()
    if options.command != "distance":
        result = resized(result, given.shape[1:])
        result = result / result.sum((-2, -1), keepdim=True)
    return result.numpy()
