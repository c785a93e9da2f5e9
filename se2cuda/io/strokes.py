"""Drawings of Quick, Draw!, one JSON object a line."""

import json
from itertools import islice

import numpy as np
from PIL import Image, ImageDraw

from se2cuda.io.files import PathLike, check_count, check_size, numbered_lines, refusal

DEFAULT_SIZE = 64
MARGIN = 0.08  # of the side, all round


def _strokes(path: PathLike, number: int, line: str) -> list[np.ndarray]:
    """Return each stroke of a drawing as points [k, 2]. The times of a raw stroke are left out."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise refusal(path, f"line {number} is truncated or not JSON ({error})") from None
    try:
        strokes = [np.array(stroke[:2], np.float64).T for stroke in record["drawing"]]
        if not all(s.ndim == 2 and s.shape[1] == 2 and (abs(s) < 1e100).all() for s in strokes):
            raise ValueError
    except (KeyError, TypeError, ValueError, OverflowError):
        raise refusal(
            path,
            f'line {number} has no "drawing" of strokes [[x, ...], [y, ...]] in finite numbers',
        ) from None
    if not any(map(len, strokes)):
        raise refusal(path, f"the drawing on line {number} is blank")
    return strokes


def _rendered(strokes: list[np.ndarray], size: int) -> np.ndarray:
    finer = min(max(512 // size, 1), 8)
    side, points = size * finer, np.concatenate(strokes)
    low, high = points.min(0), points.max(0)
    scale = (1 - 2 * MARGIN) * side / ((high - low).max() or 1)
    canvas, radius = Image.new("L", (side, side)), max(side / 72, 0.7 * finer)
    pen = ImageDraw.Draw(canvas)
    for stroke in strokes:
        # Rounded, so that the same drawing in other units lands on the same pixels.
        path = ((stroke - (low + high) / 2) * scale + side / 2).round(6).tolist()
        pen.line([(x, y) for x, y in path], 255, round(2 * radius))
        for x, y in path:
            pen.ellipse(
                (x - radius + 0.5, y - radius + 0.5, x + radius - 0.5, y + radius - 0.5), 255
            )
    return np.asarray(canvas.reduce(finer), np.float32) / np.float32(255)


def read_ndjson(
    path: PathLike, *, size: int = DEFAULT_SIZE, limit: int | None = None
) -> np.ndarray:
    """Read raw or simplified Quick, Draw! drawings as float32 [n, size, size], with ink at 1.

    Each is centred, and scaled to fill the square.

    Args:
        path: a file of Quick, Draw!, with a drawing on each line.
        limit: keep at most this many.
    """
    check_count(limit, "limit")
    check_count(size, "size")
    count = sum(1 for _ in islice(numbered_lines(path), limit))
    check_size(path, count, size, size)
    images = np.empty((count, size, size), np.float32)
    for image, (number, line) in zip(images, islice(numbered_lines(path), limit), strict=True):
        image[:] = _rendered(_strokes(path, number, line), size)
    return images
