"""ZIP archives that hold one array: NumPy's NPZ, and what `torch.save` writes."""

import pickle
import zipfile
from typing import IO, Any

import numpy as np
import torch

from se2cuda.io.arrays import array_raster
from se2cuda.io.files import (
    PathLike,
    check_bytes,
    check_pixels,
    decoding,
    opened_for_seeking,
    refusal,
)
from se2cuda.io.layout import CHANNELS
from se2cuda.io.raster import Raster

NAMES_SHOWN = 4


def _only_one(path: PathLike, names: list[Any]) -> Any:
    if len(names) != 1:
        listed = ", ".join(
            [*map(ascii, names[:NAMES_SHOWN]), *["..."] * (len(names) > NAMES_SHOWN)]
        )
        raise refusal(path, f"it holds {len(names)} arrays [{listed}]; save the images alone")
    return names[0]


def _tensor(path: PathLike, file: IO[bytes]) -> np.ndarray:
    try:
        held = torch.load(file, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise refusal(
            path,
            "it holds Python objects, which are never unpickled; save one tensor alone, with the "
            "default pickle_protocol",
        ) from None
    if isinstance(held, list | tuple):
        held = dict(enumerate(held))
    if isinstance(held, dict):
        held = held[_only_one(path, [k for k, v in held.items() if isinstance(v, torch.Tensor)])]
    if not isinstance(held, torch.Tensor):
        raise refusal(path, f"it holds {type(held).__name__}, not a tensor")
    if held.is_complex() or held.is_quantized or held.layout != torch.strided:
        raise refusal(path, f"it holds {held.dtype} as {held.layout}, not dense real numbers")
    check_pixels(path, held.numel() // max(CHANNELS), "its values", "a smaller tensor")
    narrow = held.is_floating_point() and held.element_size() < 4  # NumPy lacks most of these
    return (held.float() if narrow else held).numpy(force=True)


def archive_raster(path: PathLike, axes: str | None, limit: int | None) -> Raster:
    with opened_for_seeking(path) as file, decoding(path, "archive"):
        members = zipfile.ZipFile(file).infolist()
        names = [member.filename for member in members]
        check_bytes(path, sum(member.file_size for member in members))
        file.seek(0)
        if any(name.endswith("/constants.pkl") for name in names):
            raise refusal(path, "it is a TorchScript model, not images")
        if any(name.endswith("/data.pkl") for name in names):
            values = _tensor(path, file)
        elif all(name.endswith(".npy") for name in names):
            arrays = np.load(file)
            values = arrays[_only_one(path, arrays.files)]
        else:
            raise refusal(path, "it is a ZIP archive or document; unpack it, or export it as CSV")
    return array_raster(path, values, axes, limit)
