"""FITS, through Astropy. Pillow gets the sign of its samples wrong."""

import math

import numpy as np

from se2cuda.io.files import (
    PathLike,
    check_bytes,
    check_size,
    decoding,
    opened_for_seeking,
    refusal,
)
from se2cuda.io.raster import SIXTEEN_BIT_WHITE, Raster


def fits_raster(path: PathLike, limit: int | None) -> Raster:
    """Return the first image, or the planes of a cube, with the first row at the bottom."""
    try:
        from astropy.io import fits
    except ImportError:
        raise refusal(path, "its format, FITS, needs Astropy; pip install astropy") from None
    with (
        opened_for_seeking(path) as file,
        decoding(path, "FITS file"),
        fits.open(file.name) as units,
    ):
        if (unit := next((x for x in units if x.is_image and x.shape), None)) is None:
            raise refusal(path, "it holds no image")
        (height, width), planes = [1, *unit.shape][-2:], math.prod(unit.shape[:-2])
        check_size(path, min(planes, limit or planes), height, width)
        check_bytes(path, planes * height * width)
        bits, samples = unit.header["BITPIX"], unit.data.reshape(-1, height, width, 1)
        samples = samples[:limit, ::-1].astype(np.promote_types(samples.dtype, np.float32))
    return Raster(samples, 1 if bits < 0 else 255 if bits == 8 else SIXTEEN_BIT_WHITE)
