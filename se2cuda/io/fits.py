"""The first image of a FITS file. Pillow gets its sign wrong, and in some releases its bytes."""

import math
from itertools import count
from typing import IO

import numpy as np

from se2cuda.io.files import PathLike, check_size, decoding, opened, read_exactly, refusal
from se2cuda.io.raster import SIXTEEN_BIT_WHITE, Raster

BLOCK, CARD = 2880, 80  # bytes
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


def _header(file: IO[bytes]) -> dict[str, str]:
    """Return the keywords of the next header, without their comments."""
    values = {}
    for number in count(1):
        card = read_exactly(file, CARD).decode("latin-1")
        if card.rstrip() == "END":
            file.read(-number * CARD % BLOCK)
            break
        if card[8] == "=":
            values[card[:8].strip()] = card[9:].partition("/")[0].strip(" '")
    return values


def fits_raster(path: PathLike, limit: int | None) -> Raster:
    """Return the image, or the planes of a cube, with the first row at the bottom."""
    with opened(path) as file, decoding(path, "FITS file"):
        while not int((header := _header(file))["NAXIS"]):
            pass
        if header.get("XTENSION", "IMAGE") != "IMAGE":
            raise refusal(path, "it holds a FITS table or packed image; save it as a plain image")
        sizes = [int(header[f"NAXIS{k + 1}"]) for k in range(int(header["NAXIS"]))]
        (width, height), planes = [*sizes, 1][:2], math.prod(sizes[2:])
        planes, dtype = min(planes, limit or planes), np.dtype(TYPES[int(header["BITPIX"])])
        check_size(path, planes, height, width)
        stored = np.frombuffer(read_exactly(file, planes * height * width * dtype.itemsize), dtype)
        scale, zero = (
            float(header.get(key, usual).replace("D", "E"))
            for key, usual in (("BSCALE", "1"), ("BZERO", "0"))
        )
    samples = stored.astype(np.promote_types(dtype.newbyteorder("="), np.float32)) * scale + zero
    white = {"u": 255, "i": SIXTEEN_BIT_WHITE, "f": 1}[dtype.kind]
    return Raster(samples.reshape(planes, height, width, 1)[:, ::-1], white)
