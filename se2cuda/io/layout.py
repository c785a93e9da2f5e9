"""What the axes of a plain array mean: n for images, h for rows, w for columns, c for colour."""

import math
from dataclasses import dataclass

import numpy as np

from se2cuda.io.files import PathLike, check_size, note, refusal
from se2cuda.io.raster import Raster

ORDER = "nhwc"
BITMAP_SIDE = 28  # of the flat rows of Quick, Draw! and MNIST
CHANNELS = (1, 3, 4)
COORDINATES = 3  # of a point or a pose, at most
NARROWEST_IMAGE = 16  # a shorter last axis, beside two longer ones, may well count images


def check_axes(axes: str | None) -> None:
    letters = set(axes) if isinstance(axes, str) else set()
    if axes is not None and not ({"h", "w"} <= letters <= set(ORDER) and len(letters) == len(axes)):
        raise ValueError(
            f"axes must have h and w, and may have n and c, each once, as in 'chw'; not {axes!r}"
        )


def _guessed_axes(path: PathLike, shape: tuple[int, ...]) -> str:
    def doubt(axes: str, reading: str, other: str, meaning: str) -> str:
        note(path, f"the shape {shape} is read as {reading}; --axes {other} reads {meaning}")
        return axes

    if len(shape) == 2:
        if 1 < min(shape) <= COORDINATES and max(shape) > 2 * min(shape):
            image = f"an image of {shape[1]} x {shape[0]} pixels, and not as a list of points"
            note(path, f"the shape {shape} is read as {image}; se2cuda.lift_poses takes those")
        return "hw"
    if len(shape) == 3:
        count, height, width = shape
        if width in CHANNELS and min(count, height) > max(CHANNELS):
            return (
                "hwc"
                if width == 1
                else doubt("hwc", "one colour image", "hwn", f"{width} grey ones")
            )
        if count in CHANNELS[1:]:
            return doubt("nhw", f"{count} images", "chw", "one colour image")
        if width <= NARROWEST_IMAGE and 2 * width <= min(count, height):
            return doubt("nhw", f"{count} images {width} wide", "hwn", f"{width} images")
        return "nhw"
    if len(shape) == 4 and 1 in (shape[1], shape[3]):
        return "nchw" if shape[1] == 1 else "nhwc"
    if len(shape) == 4 and {shape[1], shape[3]} & set(CHANNELS):
        return "nhwc" if shape[3] in CHANNELS else "nchw"
    raise refusal(
        path,
        f"the shape is {shape}, not (H, W), (n, H, W) or (n, 784), or one of those with 1, 3 or 4 "
        "channels",
    )


def _white_of(samples: np.ndarray) -> float:
    """Return the value of white. An array does not say, so it is the least usual one that suits."""
    usual = (255.0, 65535.0) if samples.dtype.kind == "u" else (1.0, 255.0, 65535.0)
    peak = float(samples.max())
    overshoot = 1.5 if samples.dtype.kind == "f" else 1
    return next((white for white in usual if peak <= overshoot * white), peak)


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    axes: str

    @classmethod
    def of(cls, path: PathLike, shape: tuple[int, ...], axes: str | None) -> "Layout":
        check_axes(axes)
        if axes is None and len(shape) in (1, 2) and shape[-1] == BITMAP_SIDE**2:
            side = BITMAP_SIDE
            note(
                path,
                f"its rows are read as {side} x {side} images; --axes hw reads one picture",
            )
            return cls((math.prod(shape[:-1]), side, side), "nhw")
        layout = cls(shape, axes or _guessed_axes(path, shape))
        if len(layout.axes) != len(shape) or not 1 <= layout.size("c") <= max(CHANNELS):
            raise refusal(path, f"the shape {shape} does not suit --axes {axes}")
        return layout

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def cut_to(self, limit: int | None) -> "Layout":
        sizes = zip(self.axes, self.shape, strict=True)
        shape = (min(size, limit or size) if axis == "n" else size for axis, size in sizes)
        return Layout(tuple(shape), self.axes)

    def check_size(self, path: PathLike) -> None:
        check_size(path, self.size("n"), self.size("h"), self.size("w"))

    def raster(self, values: np.ndarray, limit: int | None) -> Raster:
        axes = self.axes + "".join(axis for axis in ORDER if axis not in self.axes)
        samples = values.reshape(*map(self.size, axes)).transpose(*map(axes.index, ORDER))[:limit]
        samples = np.array(samples, samples.dtype.newbyteorder("="), order="C")
        return Raster(samples, None if self.size("c") == 1 else _white_of(samples))
