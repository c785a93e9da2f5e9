"""The images of a command, and what it needs to know of where they came from."""

import os
from argparse import Namespace
from dataclasses import dataclass
from typing import IO

import numpy as np
from tqdm import tqdm

from se2cuda.images.barycenter import BARE, BARE_IN_A_DRAWING
from se2cuda.images.grid import LARGE_SIDE, LARGEST_SIDE, LEAST_SIDE
from se2cuda.io.collect import Reading, Stack, on_one_canvas, read_stacks
from se2cuda.io.files import MOST_PIXELS, PathLike, log
from se2cuda.io.ink import IMAGES_JUDGED, Inked
from se2cuda.io.scaling import scaled_shape

SLIVER = 0.05  # of a side; a margin that thin would show beside a photograph as a dark line


def largest_side(options: Namespace, *, of_few: bool = True) -> int:
    """Return the longest side of the grid, for a few images or for many.

    A distance that needs a table would take too long on a large one.
    """
    full = options.command in ("barycenter", "interpolate") and options.distance == "half_angle"
    largest = LARGEST_SIDE if of_few else LARGE_SIDE
    return int(options.grid or (largest if full else LEAST_SIDE))


@dataclass
class Inputs:
    images: Inked
    result_size: tuple[int, ...]
    are_drawings: bool
    names: list[str]  # of each image
    weights: np.ndarray | None


def _weights(given: list[float] | None, stacks: list[Stack], files: int) -> np.ndarray | None:
    """Return a weight for each image.

    They may be given for each image, with or without the blank ones, or for each file.
    """
    if given is None:
        return None
    of_file = np.concatenate([np.full(len(stack.frames), stack.file) for stack in stacks])
    stored = np.ones(files, int)
    stored[[stack.file for stack in stacks]] = [stack.stored for stack in stacks]
    if len(given) == len(of_file):
        weights = np.array(given)
    elif len(given) == files:
        weights = np.array(given)[of_file] / np.bincount(of_file)[of_file]
    elif len(given) == stored.sum():
        frames = np.concatenate([stack.frames for stack in stacks])
        weights = np.array(given)[(stored.cumsum() - stored)[of_file] + frames]
    else:
        raise ValueError(
            f"--weights has {len(given)} numbers for {len(of_file)} images in {files} files"
        )
    if not weights.any():
        raise ValueError("--weights must not all be zero")
    return weights


def _result_size(
    options: Namespace, stacks: list[Stack], canvas: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the size of the result: that of the files, if they share one within the limit."""
    if options.size:
        return canvas
    shapes, count = {stack.shape for stack in stacks}, sum(len(stack.frames) for stack in stacks)
    if len(shapes) == 1 and count * np.prod(stacks[0].shape) <= MOST_PIXELS:
        return stacks[0].shape
    size = scaled_shape(canvas, min(max(map(max, shapes)), max(LARGE_SIDE, *canvas)))
    if len(shapes) == 1 and options.command != "distance":
        log.info(
            "the images are many and large, so results have %d x %d pixels; --size sets another",
            *size[::-1],
        )
    return size


def _together(parts: list[Inked], white: bool) -> Inked:
    """Join the images.

    They get a light ground only if all have one, so that no photograph is inverted.
    """
    light = white or all(part.dark for part in parts)
    parts = [part.on_ground(light=light) for part in parts]
    ink = np.concatenate([part.ink for part in parts])
    tints = [part.tints for part in parts if part.tints is not None]
    grounds = [part.grounds for part in parts if part.grounds is not None]
    return (
        Inked(ink, light, np.concatenate(tints), np.concatenate(grounds)) if tints else Inked(ink)
    )


def read_inputs(options: Namespace, files: list[tuple[PathLike, bool]], console: IO[str]) -> Inputs:
    reading = Reading(
        **{
            name: getattr(options, name)
            for name in ("ink", "ground", "axes", "size", "label", "labels", "limit")
        },
        in_colour=options.color,
        longest=largest_side(options, of_few=False),
        longest_of_few=largest_side(options),
    )
    with tqdm(
        desc="reading",
        total=len(files),
        unit=" files",
        file=console,
        delay=2,
        leave=False,
        disable=not options.progress,
    ) as bar:
        stacks = read_stacks(files, reading, bar.update)
    judged = [stack.images.ink[:IMAGES_JUDGED] for stack in stacks[:IMAGES_JUDGED]]
    bare = np.concatenate([(ink < BARE).mean((1, 2)) for ink in judged])[:IMAGES_JUDGED]
    are_drawings = bool(bare.mean() > BARE_IN_A_DRAWING)
    images = _together(on_one_canvas(stacks, 0 if are_drawings else SLIVER), options.white)
    names = [
        os.fspath(files[stack.file][0]) + f"[{frame}]" * (stack.stored > 1)
        for stack in stacks
        for frame in stack.frames
    ]
    return Inputs(
        images,
        _result_size(options, stacks, images.ink.shape[1:]),
        are_drawings,
        names,
        _weights(options.weights, stacks, len(files)),
    )
