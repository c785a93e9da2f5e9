"""Occupancy maps as ROS stores them: a YAML file that names a picture. Nav2 sets the rules."""

import math
import os
from pathlib import Path, PureWindowsPath
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from PIL import ExifTags, Image
from torch import Tensor

from se2cuda._inputs import positive, warn_the_caller
from se2cuda.io.files import (
    MOST_PIXELS_AN_IMAGE,
    PathLike,
    check_size,
    decoding,
    note,
    opened,
    opened_for_seeking,
    refusal,
    shown,
)
from se2cuda.io.pictures import deep_png_samples, picture_in
from se2cuda.io.raster import upright

LONGEST_DESCRIPTION = 1 << 16  # bytes; a real one has a few lines
MOST_MAP_PIXELS = 2 * MOST_PIXELS_AN_IMAGE  # each takes a few bytes, and never becomes a float
SLACK = 1e-6  # of a pixel, by which rounding may move the edge of a cell
UNKNOWN_GREY = 205
FALSE, TRUE = ("0", "false", "no", "n", "off"), ("1", "true", "yes", "y", "on")
UNDOING = {6: 8, 8: 6}  # of a value of the tag Orientation; the others undo themselves


class Map(NamedTuple):
    """A map on a grid whose y grows with the row.

    Attributes:
        walls: bool [H, W], true wherever a cell is not known to be free.
        spacing: the length of a cell, in the map's unit.
        origin: the (x, y) of the centre of cell (0, 0), as `lift_poses` takes it. If the map is
            turned, it is (x, y, yaw).
    """

    walls: Tensor
    spacing: float
    origin: tuple[float, ...]


def _description(path: PathLike) -> dict[str, Any]:
    import yaml

    with opened(path) as file:
        text = file.read(LONGEST_DESCRIPTION + 1)
    wrong_kind = refusal(path, "it is not the YAML file of a map, with its image and resolution")
    if len(text) > LONGEST_DESCRIPTION or text[:2] in (b"P2", b"P5", b"\x89P"):
        raise wrong_kind
    with decoding(path, "YAML file"):
        # Every value stays text, so that 5e-2 is a number and a file may be named 001.
        # ROS takes a tab for a space, where PyYAML refuses it.
        entries = yaml.load(text.replace(b"\t", b" "), yaml.BaseLoader)
    if not isinstance(entries, dict):
        raise wrong_kind
    for key in ("image", "resolution", "origin"):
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


def _corner(path: PathLike, origin: Any) -> tuple[float, float, float]:
    """Return the pose of the picture's lower left corner."""
    if not isinstance(origin, list) or len(origin) not in (2, 3):
        raise refusal(path, "its origin must be [x, y, yaw]")
    x, y, yaw, *_ = *origin, "0"
    if str(yaw).lower().lstrip("+-.") == "nan":  # as saved from a quaternion that was never set
        yaw = "0"
    return _number(path, "origin", x), _number(path, "origin", y), _number(path, "origin", yaw)


def _free_greys(path: PathLike, entries: dict[str, Any]) -> np.ndarray:
    """Return whether each of the 256 greys has an occupancy of 0. Nav2 finds that in float32."""
    greys, mode = (
        np.arange(256, dtype=np.float32),
        _word(path, entries, "mode", "trinary", "scale", "raw"),
    )
    if mode == "raw":
        is_free: np.ndarray = greys == 0
        return is_free
    if not entries.get("free_thresh"):
        raise refusal(path, "it has no free_thresh")
    free = _number(path, "free_thresh", entries["free_thresh"])
    occupied = _number(path, "occupied_thresh", entries.get("occupied_thresh", "1"))
    if not (0 <= free <= 1 and 0 <= occupied <= 1):
        raise refusal(path, "its free_thresh and occupied_thresh must lie between 0 and 1")
    chances = (
        greys / 255 if _word(path, entries, "negate", *FALSE, *TRUE) in TRUE else 1 - greys / 255
    )
    is_free = chances <= np.float32(free)
    if mode == "scale":  # between the thresholds, occupancy is rounded to whole per cents
        is_free |= 100 * (chances - free) < (occupied - free) / 2
    return is_free


def _picture_of(path: PathLike, name: Any) -> Path:
    if not isinstance(name, str) or "\0" in name:
        raise refusal(path, "its image must be the name of a file")
    folder = Path(os.fspath(path)).parent
    named, beside = folder / name, folder / PureWindowsPath(name).name
    if not os.path.exists(named) and os.path.isfile(beside):
        note(path, f"there is no {shown(name)}, so the picture beside it is taken")
        return beside
    return named


def _in_eight_bits(file: IO[bytes], picture: Image.Image) -> Image.Image:
    if (samples := deep_png_samples(file, picture)) is None:
        if not picture.mode.startswith(("I", "F")):
            return picture
        samples = np.asarray(picture)
        if picture.mode == "F":
            samples = samples * 65535
        elif "transparency" in picture.info:
            samples = np.stack(
                [samples, np.uint16(65535) * (samples != picture.info["transparency"])], -1
            )
    return Image.fromarray(
        ((samples.clip(0, 65535).astype(np.uint32) + 128) // 257).astype(np.uint8)
    )


def _pixels(path: Path) -> tuple[np.ndarray, np.ndarray | bool]:
    """Return the luma of each in 8 bits, and whether it is opaque. EXIF data turns nothing."""
    with opened_for_seeking(path) as file, picture_in(path, file, MOST_MAP_PIXELS) as stored:
        if stored.width * stored.height > MOST_MAP_PIXELS:
            raise refusal(path, f"it is over the size limit of {MOST_MAP_PIXELS:,} pixels")
        # Pillow turns a TIFF file as it loads it, so that is undone.
        turn = stored.getexif().get(ExifTags.Base.Orientation, 1) if stored.format == "TIFF" else 1
        picture = _in_eight_bits(file, stored)
        picture = (
            picture.convert("RGBA").convert("LA")
            if picture.has_transparency_data
            else picture.convert("L")
        )
        samples = upright(np.atleast_3d(np.asarray(picture))[None], UNDOING.get(turn, turn))[0]
    return samples[..., 0], samples.shape[2] == 1 or samples[..., 1] == 255


def _blocked(path: PathLike, entries: dict[str, Any]) -> np.ndarray:
    """Return the pixels that are occupied or unknown, with the picture's top row first."""
    free_greys = _free_greys(path, entries)
    greys, is_opaque = _pixels(_picture_of(path, entries["image"]))
    is_free: np.ndarray = free_greys[greys] & is_opaque
    if not is_free.any():
        warn_the_caller(
            f"{shown(path)}: no pixel is free, so all of it is wall; check its mode, negate and "
            "free_thresh"
        )
    # Some savers write a threshold that their own grey for unknown pixels falls under.
    if free_greys[UNKNOWN_GREY] and not free_greys[0] and (is_free & (greys == UNKNOWN_GREY)).any():
        warn_the_caller(
            f"{shown(path)}: its free_thresh of {float(entries['free_thresh']):g} makes free the "
            "grey that usually marks unknown pixels, 205; set it to 0.196 to have them as walls"
        )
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
        path: the YAML file. The picture is looked for where it says, and then beside it.
        cell: the length of a cell, by default that of a pixel. A cell is a wall if it overlaps any
            blocked pixel, so a coarse one may close a door, but never opens a wall.

    Raises:
        ReadError: if either file cannot be used.
    """
    entries = _description(path)
    resolution = _number(path, "resolution", entries["resolution"])
    if resolution <= 0:
        raise refusal(path, f"its resolution must be positive, not {resolution:g}")
    spacing = resolution if cell is None else positive(cell, "cell")
    x, y, yaw = _corner(path, entries["origin"])
    walls, ratio = _blocked(path, entries)[::-1], spacing / resolution
    height, width = (
        math.ceil(min(size / ratio, 1e15)) if ratio else 10**15 for size in walls.shape
    )
    check_size(path, 1, max(height, 1), max(width, 1))
    ratio = min(ratio, max(walls.shape))
    walls = _any_in_cells(_any_in_cells(walls, ratio).T, ratio).T
    cos, sin = math.cos(yaw), math.sin(yaw)
    centre = x + spacing * (cos - sin) / 2, y + spacing * (sin + cos) / 2
    return Map(torch.from_numpy(walls.copy()), spacing, (*centre, yaw) if yaw else centre)
