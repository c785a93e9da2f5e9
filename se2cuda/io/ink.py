"""From brightness to mass, at a wanted size."""

import numpy as np
from PIL import Image

from se2cuda.io.files import PathLike, log, refusal, shown

INKS = ("auto", "dark", "light")
IMAGES_JUDGED = 256


def _has_light_ground(levels: np.ndarray) -> bool:
    """Whether most of the images, their rims counting as much as all the rest, is nearly white."""
    light, rim = levels > 0.75, np.ones(levels.shape[1:], bool)
    depth = max(min(rim.shape) // 16, 1)
    rim[depth:-depth, depth:-depth] = False
    return bool(light.mean() + light[:, rim].mean() > 1)


def as_ink(path: PathLike, images: np.ndarray, ink: str) -> np.ndarray:
    """Each image from 0 on its ground to 1 on its strongest ink, in float32."""
    low, high = (bound(images, (1, 2), keepdims=True) for bound in (np.min, np.max))
    for fault, faulty in (
        ("holds NaN or an infinite value", ~(np.isfinite(low) & np.isfinite(high))),
        ("holds a negative value", low < 0),
        ("is blank: all of its pixels are alike", low == high),
    ):
        if faulty.any():
            raise refusal(
                path, f"{f'image {faulty.argmax() + 1}' if len(images) > 1 else 'it'} {fault}"
            )
    levels = images.astype(np.promote_types(images.dtype, np.float32))
    low, high = low.astype(levels.dtype), high.astype(levels.dtype)
    levels -= low
    levels /= high - low
    if ink == "auto" and _has_light_ground(levels[:IMAGES_JUDGED]):
        log.info("%s: dark ink on a light ground, so it is inverted", shown(path))
        ink = "dark"
    return (np.subtract(1, levels, out=levels) if ink == "dark" else levels).astype(
        np.float32, copy=False
    )


def scaled_shape(images: np.ndarray, size: int) -> tuple[int, int]:
    height, width = (
        max(round(side * size / max(images.shape[1:])), 1) for side in images.shape[1:]
    )
    return height, width


def scaled(images: np.ndarray, size: int) -> np.ndarray:
    """So that the longer side has this many pixels."""
    height, width = scaled_shape(images, size)
    if images.shape[1:] == (height, width):
        return images
    pictures = map(Image.fromarray, images)
    return np.stack(
        [np.asarray(p.resize((width, height), Image.Resampling.BILINEAR)) for p in pictures]
    )


def centred(images: np.ndarray, height: int, width: int) -> np.ndarray:
    rows, columns = height - images.shape[1], width - images.shape[2]
    return np.pad(
        images, ((0, 0), (rows // 2, (rows + 1) // 2), (columns // 2, (columns + 1) // 2))
    )
