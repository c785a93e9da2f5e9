"""Reads images and maps from the files that people have. Images are NumPy arrays [n, H, W]."""

from se2cuda.io.arrays import read_idx, read_npy
from se2cuda.io.collect import read_images, read_picture
from se2cuda.io.files import ReadError
from se2cuda.io.maps import Map, read_map
from se2cuda.io.strokes import read_ndjson

__all__ = [
    "Map",
    "ReadError",
    "read_idx",
    "read_images",
    "read_map",
    "read_ndjson",
    "read_npy",
    "read_picture",
]
