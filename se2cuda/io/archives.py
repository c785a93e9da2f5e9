"""ZIP archives that hold one array: NumPy's NPZ, and what `torch.save` writes."""

import pickle
import zipfile
from typing import IO, Any

import torch

from se2cuda.io.arrays import npy_raster
from se2cuda.io.files import PathLike, check_bytes, decoding, opened_for_seeking, refusal
from se2cuda.io.layout import Layout
from se2cuda.io.raster import Raster

LONGEST_PICKLE = 1 << 20  # that of one tensor has about 150 bytes
NEWEST_SAFE_PROTOCOL = 3  # that torch.load takes with weights_only
NAMES_SHOWN = 4


def _only_one(path: PathLike, names: list[Any]) -> Any:
    if len(names) != 1:
        listed = ", ".join(
            [*map(ascii, names[:NAMES_SHOWN]), *["..."] * (len(names) > NAMES_SHOWN)]
        )
        raise refusal(path, f"it holds {len(names)} arrays [{listed}]; save the images alone")
    return names[0]


def _check_protocol(path: PathLike, start: bytes) -> None:
    if start[:1] == pickle.PROTO and start[1] > NEWEST_SAFE_PROTOCOL:
        raise refusal(
            path,
            f"it was saved with pickle protocol {start[1]}, which torch cannot load safely; save "
            "it without pickle_protocol, or as NPY",
        )


def _load_tensor(path: PathLike, file: IO[bytes], device: str) -> torch.Tensor:
    file.seek(0)
    try:
        held = torch.load(file, device, weights_only=True)
    except pickle.UnpicklingError:
        raise refusal(
            path, "it holds Python objects, which are never unpickled; save one tensor alone"
        ) from None
    if isinstance(held, list | tuple):
        held = dict(enumerate(held))
    if isinstance(held, dict):
        held = held[_only_one(path, [k for k, v in held.items() if isinstance(v, torch.Tensor)])]
    if not isinstance(held, torch.Tensor):
        raise refusal(path, f"it holds {type(held).__name__}, not a tensor")
    if held.is_complex() or held.is_quantized or held.layout != torch.strided:
        raise refusal(path, f"it holds {held.dtype} as {held.layout}, not dense real numbers")
    return held


def _tensor_raster(
    path: PathLike,
    file: IO[bytes],
    members: list[zipfile.ZipInfo],
    axes: str | None,
    limit: int | None,
) -> Raster:
    check_bytes(path, sum(member.file_size for member in members))
    if any(m.filename.endswith(".pkl") and m.file_size > LONGEST_PICKLE for m in members):
        raise refusal(path, "it holds more than a tensor; save one tensor alone")
    layout = Layout.of(path, tuple(_load_tensor(path, file, "meta").shape), axes)
    layout.check_size(path)  # a tensor on the meta device has a shape, and no data
    tensor = _load_tensor(path, file, "cpu").detach()
    narrow = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy lacks most of these
    return layout.raster((tensor.float() if narrow else tensor).numpy(force=True), limit)


def archive_raster(path: PathLike, axes: str | None, limit: int | None) -> Raster:
    with (
        opened_for_seeking(path) as file,
        decoding(path, "archive"),
        zipfile.ZipFile(file) as archive,
    ):
        names = archive.namelist()
        if any(name.endswith("/constants.pkl") for name in names):
            raise refusal(path, "it is a TorchScript model, not images")
        if pickles := [name for name in names if name.endswith("/data.pkl")]:
            with archive.open(pickles[0]) as member:
                _check_protocol(path, member.read(2))
            return _tensor_raster(path, file, archive.infolist(), axes, limit)
        if not all(name.endswith(".npy") for name in names):
            office = "[Content_Types].xml" in names or "mimetype" in names
            what = "document; export it as CSV or PNG" if office else "archive; unpack it"
            raise refusal(path, f"it is a ZIP {what}")
        name = _only_one(path, [name.removesuffix(".npy") for name in names])
        with archive.open(f"{name}.npy") as member:
            return npy_raster(path, member, axes, limit)
