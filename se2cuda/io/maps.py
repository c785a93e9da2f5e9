"""Occupancy maps as ROS stores them: a YAML file that names a picture."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import positive, warn_the_caller
from se2cuda.io.files import PathLike, check_size, decoding, opened, refusal, shown
from se2cuda.io.pictures import picture_pages

LONGEST_DESCRIPTION = 1 << 16  # bytes; a real one has a few lines
SLACK = 1e-6  # of a pixel, by which rounding may move the edge of a cell
UNKNOWN_GREY = 205 / 255
RAW_FULL = 100  # the value of a raw map's pixel that is surely occupied


class Map(NamedTuple):
    """A map on a grid whose y grows with the row.

    Attributes:
        walls: bool [H, W], true wherever a cell is not known to be free.
        spacing: the length of a cell, in the map's unit.
        origin: the (x, y) of the centre of cell (0, 0), as `lift_poses` takes it.
    """

    walls: Tensor
    spacing: float
    origin: tuple[float, float]


def _description(path: PathLike) -> dict[str, Any]:
    import yaml

    with opened(path) as file:
        text = file.read(LONGEST_DESCRIPTION + 1)
    wrong_kind = refusal(path, "it is not the YAML file of a map, with its image and resolution")
    if len(text) > LONGEST_DESCRIPTION or text[:2] in (b"P2", b"P5", b"\x89P"):
        raise wrong_kind
    with decoding(path, "YAML file"):
        # Every value stays text, so that 5e-2 is a number and a file may be named 001.
        entries = yaml.load(text, yaml.BaseLoader)
    if not isinstance(entries, dict):
        raise wrong_kind
    for key in ("image", "resolution", "origin", "free_thresh"):
        if not entries.get(key):
            raise refusal(path, f"it has no {key}")
    return entries


def _number(path: PathLike, name: str, text: Any) -> float:
    try:
        number = float(text)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        found = repr(text) if isinstance(text, str) else "a list or a table"
        raise refusal(path, f"its {name} must be a finite number, not {found}")
    return number


def _word(path: PathLike, entries: dict[str, Any], key: str, *allowed: str) -> str:
    """Return the entry in lower case. The first that is allowed is the default."""
    word = entries.get(key, allowed[0])
    if not isinstance(word, str) or word.lower() not in allowed:
        raise refusal(path, f"its {key} must be one of {', '.join(allowed)}")
    return word.lower()


def _corner(path: PathLike, origin: Any) -> tuple[float, float]:
    if not isinstance(origin, list) or len(origin) not in (2, 3):
        raise refusal(path, "its origin must be [x, y, yaw]")
    x, y, *yaw = (_number(path, "origin", text) for text in origin)
    if yaw and abs(math.remainder(yaw[0], 2 * math.pi)) > SLACK:
        raise refusal(
            path,
            f"its origin is turned by a yaw of {yaw[0]:g}, and a grid cannot be; set the yaw to 0, "
            "and turn your poses into the frame of the picture",
        )
    return x, y


def _blocked(path: PathLike, entries: dict[str, Any]) -> np.ndarray:
    """Return the pixels that are occupied or unknown, with the picture's top row first."""
    free = _number(path, "free_thresh", entries["free_thresh"])
    occupied = _number(path, "occupied_thresh", entries.get("occupied_thresh", "1"))
    if not (0 <= free <= 1 and 0 <= occupied <= 1):
        raise refusal(path, "its free_thresh and occupied_thresh must lie between 0 and 1")
    negates = _word(path, entries, "negate", "0", "1", "false", "true") in ("1", "true")
    is_raw = _word(path, entries, "mode", "trinary", "scale", "raw") == "raw"
    if not isinstance(entries["image"], str) or "\0" in entries["image"]:
        raise refusal(path, "its image must be the name of a file")
    (picture,) = picture_pages(Path(os.fspath(path)).parent / entries["image"], 1)
    samples, white = picture.samples[0], picture.white or 1
    shade = samples[..., :3].mean(2) / white
    chance = shade * (255 / RAW_FULL) if is_raw else shade if negates else 1 - shade
    is_free: np.ndarray = (chance < free) & (chance <= occupied) & (chance >= 0)
    # Some savers write a threshold that their own grey for unknown pixels falls under.
    if not (is_raw or negates) and (is_free & (shade == UNKNOWN_GREY)).any():
        warn_the_caller(
            f"{shown(path)}: its free_thresh of {free:g} makes free the grey that usually marks "
            "unknown pixels, 205; set it to 0.196 to have them as walls"
        )
    if samples.shape[2] == 4:  # what is not opaque is unknown
        is_free &= samples[..., 3] == white
    return ~is_free


def _any_in_cells(blocked: np.ndarray, ratio: float) -> np.ndarray:
    """Return whether each cell of this many pixels overlaps a blocked one, along the first axis."""
    edges = ratio * np.arange(max(math.ceil((len(blocked) - SLACK) / ratio), 1) + 1)
    first = np.floor(edges[:-1] + SLACK).astype(int).clip(0, len(blocked) - 1)
    last = (np.ceil(edges[1:] - SLACK) - 1).clip(first, len(blocked) - 1).astype(int)
    found: np.ndarray = np.logical_or.reduceat(blocked, first) | blocked[last]
    return found


def read_map(path: PathLike, cell: float | None = None) -> Map:
    """Read a ROS map from its YAML file. Cells that are occupied or unknown become walls.

    Args:
        path: the YAML file. The picture that it names is looked for beside it.
        cell: the length of a cell, by default that of a pixel. A cell is a wall if it overlaps any
            blocked pixel, so a coarse one may close a door, but never opens a wall.

    Raises:
        ReadError: if either file cannot be used, or the map's origin is turned.
    """
    entries = _description(path)
    resolution = _number(path, "resolution", entries["resolution"])
    if resolution <= 0:
        raise refusal(path, f"its resolution must be positive, not {resolution:g}")
    spacing = resolution if cell is None else positive(cell, "cell")
    x, y = _corner(path, entries["origin"])
    walls, ratio = _blocked(path, entries)[::-1], spacing / resolution
    height, width = (
        math.ceil(min(size / ratio, 1e15)) if ratio else 10**15 for size in walls.shape
    )
    check_size(path, 1, max(height, 1), max(width, 1))
    ratio = min(ratio, max(walls.shape))
    walls = _any_in_cells(_any_in_cells(walls, ratio).T, ratio).T
    return Map(torch.from_numpy(walls.copy()), spacing, (x + spacing / 2, y + spacing / 2))
