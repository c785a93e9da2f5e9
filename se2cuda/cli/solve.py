"""Turns the options of each command into a call of the library."""

import math
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda.cli.inputs import Inputs, largest_side
from se2cuda.cli.notes import say
from se2cuda.images.barycenter import ImageProblems, at_mass_one
from se2cuda.images.colour import colour_barycenter
from se2cuda.images.completion import complete_lines, completion_kernel
from se2cuda.images.divergences import pairwise_divergences
from se2cuda.images.grid import barycenter_kernel, default_kernel, resized, working_size
from se2cuda.kernels.gibbs import GibbsKernel

RESULT_COPIES = 4  # at its full size, until it is written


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


def _settings(options: Namespace, usual: GibbsKernel) -> dict[str, Any]:
    kernel = GibbsKernel(
        options.eps or usual.eps,
        options.metric or usual.metric,
        spacing=usual.spacing,
        distance=options.distance,
    )
    names = "orientations", "tol", "max_iter", "progress"
    return {"kernel": kernel} | {name: getattr(options, name) for name in names}


def _barycenters(options: Namespace, inputs: Inputs, fields: list[Tensor], weights: Any) -> Tensor:
    """Return the barycenters of the fields: the ink, and for colour the tints and the grounds."""
    ink, *colours = fields
    usual = barycenter_kernel(max(ink.shape[-2:]), options.orientations, options.lift)
    settings = _settings(options, usual) | {"grid": options.grid, "lift": options.lift}
    problems = ImageProblems(ink, weights, budgeted=True, **settings)
    if max(problems.size) < max(inputs.result_size) and not (options.grid or options.quiet):
        height, width = problems.size
        why = (
            "to keep within the budget of time and memory"
            if problems.size != ink.shape[-2:]
            else "the most that is taken unasked"
        )
        say(f"solving on {width} x {height} cells, {why}; --grid sets another size")
    sharpen = inputs.are_drawings if options.sharpen is None else options.sharpen
    if not options.color:
        return problems.solve(sharpen)[0]
    tints, grounds = colours
    return colour_barycenter(problems, tints, grounds, sharpen=sharpen, to_peak=inputs.are_drawings)


def _path(options: Namespace, inputs: Inputs, fields: list[Tensor]) -> Tensor:
    t = torch.linspace(0, 1, options.frames, device=fields[0].device)
    pairs = [torch.stack([field[:-1], field[1:]], 1)[:, None] for field in fields]
    legs = _barycenters(options, inputs, pairs, torch.stack([1 - t, t], 1))
    return torch.cat([legs[0, :1], legs[:, 1:].flatten(0, 1)])


def _check_room_for_result(options: Namespace, inputs: Inputs) -> None:
    frames = 1
    if options.command == "interpolate":
        frames += (options.frames - 1) * (len(inputs.names) - 1)
    elif options.command == "flow":
        frames += options.steps
    samples = frames * math.prod(inputs.result_size) * (3 if options.color else 1)
    require_memory(
        f"a result of {frames:,} frames", RESULT_COPIES * 4 * samples, torch.device("cpu")
    )


def solve(options: Namespace, inputs: Inputs, device: torch.device) -> np.ndarray:
    """Return the command's result: a table, or images with mass 1 or with RGB as the last axis."""
    images, orientations = inputs.images, options.orientations
    size = working_size(images.ink.shape[1:], largest_side(options))
    ink = resized(torch.from_numpy(images.ink), size).to(device)
    if options.command == "distance":
        settings = _settings(options, default_kernel(max(size), orientations, options.lift))
        return pairwise_divergences(ink, lift=options.lift, **settings).cpu().numpy()

    _check_room_for_result(options, inputs)
    fields = [ink]
    if options.color:
        fields += [
            resized(torch.from_numpy(images.tints), size).to(device),
            torch.from_numpy(images.grounds).to(device),
        ]
    if options.command == "flow":
        flow = {"steps": options.steps, "tau": options.tau, "exponent": options.exponent}
        result = complete_lines(
            ink[0], **flow, **_settings(options, completion_kernel(orientations))
        )
    elif options.command == "interpolate":
        result = _path(options, inputs, fields)
    else:
        result = _barycenters(options, inputs, fields, inputs.weights)
    result = resized(result.cpu(), inputs.result_size)
    return (
        (result.movedim(-3, -1).clamp(0, 1) if options.color else at_mass_one(result))
        .contiguous()
        .numpy()
    )
