"""Changes the size of images."""

import numpy as np
from PIL import Image


def scaled_shape(shape: tuple[int, ...], size: int) -> tuple[int, int]:
    """Return the H and W of a shape [..., H, W], scaled so that the longer has this many pixels."""
    height, width = (max(round(side * size / max(shape[-2:])), 1) for side in shape[-2:])
    return height, width


def resampled(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return images [..., H, W] at this size in float32, interpolated linearly or averaged."""
    images = images.astype(np.float32, copy=False)
    if images.shape[-2:] == tuple(shape):
        return images
    height, width = shape
    result = np.empty((*images.shape[:-2], height, width), np.float32)
    for index in np.ndindex(images.shape[:-2]):
        picture = Image.fromarray(images[index]).resize((width, height), Image.Resampling.BILINEAR)
        result[index] = np.asarray(picture)
    return result


def centred(images: np.ndarray, height: int, width: int) -> np.ndarray:
    rows, columns = height - images.shape[-2], width - images.shape[-1]
    margins = (rows // 2, (rows + 1) // 2), (columns // 2, (columns + 1) // 2)
    return np.pad(images, ((0, 0),) * (images.ndim - 2) + margins)
