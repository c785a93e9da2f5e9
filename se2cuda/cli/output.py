"""Writes results. A file appears whole or not at all."""

import contextlib
import io
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from PIL import Image

from se2cuda.io.files import PathLike, refusal, shown

FRAME_MILLISECONDS = 120


def ending_of(path: PathLike) -> str:
    return Path(path).suffix.lower()


@contextlib.contextmanager
def _scratch_beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield a new name on the same file system, and the real path, to which it can be renamed."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".se2cuda-{uuid.uuid4().hex}")
    try:
        yield scratch, target
    except OSError as error:
        raise refusal(path, f"it cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def check_output(path: str, endings: Sequence[str], inputs: Sequence[PathLike]) -> None:
    if ending_of(path) not in endings or path.endswith(("/", os.sep)):
        raise refusal(path, f"the output must end in {' or '.join(endings)}")
    with _scratch_beside(path) as (scratch, target):
        if not target.parent.is_dir():
            raise refusal(path, f"the folder {shown(Path(path).parent)} does not exist")
        if target.exists():
            if not target.is_file() or not os.access(target, os.W_OK):
                raise refusal(path, "it is a folder, or a file that may not be written")
            if any(os.path.exists(given) and target.samefile(given) for given in inputs):
                raise refusal(path, "the output would overwrite an input")
        scratch.touch(exist_ok=False)


def write_atomically(path: PathLike, data: bytes) -> None:
    with _scratch_beside(path) as (scratch, target):
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)


def encode_array(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def encode_images(images: np.ndarray, ending: str, white: bool) -> bytes:
    """Return the file for one image [H, W] or frames [n, H, W].

    In a picture, each is scaled to its own peak.
    """
    if ending == ".npy":
        return encode_array(images)
    frames = images.reshape(-1, *images.shape[-2:])
    levels = (255 * frames / frames.max((1, 2), keepdims=True)).round().astype(np.uint8)
    return _picture(255 - levels if white else levels, ending)


def encode_colours(images: np.ndarray, ending: str) -> bytes:
    """Return the file for one image [H, W, 3] or frames [n, H, W, 3], with values from 0 to 1."""
    if ending == ".npy":
        return encode_array(images)
    return _picture((255 * images.reshape(-1, *images.shape[-3:])).round().astype(np.uint8), ending)


def _picture(frames: np.ndarray, ending: str) -> bytes:
    """Return a GIF, or a PNG with the frames side by side."""
    buffer = io.BytesIO()
    if ending == ".gif":
        first, *others = map(Image.fromarray, frames)
        first.save(
            buffer, "GIF", save_all=True, append_images=others, duration=FRAME_MILLISECONDS, loop=0
        )
    else:
        Image.fromarray(np.concatenate(frames, 1)).save(buffer, "PNG")
    return buffer.getvalue()


def encode_divergences(table: np.ndarray, names: list[str], converged: bool, ending: str) -> bytes:
    if ending == ".npy":
        return encode_array(table)
    if ending == ".json":
        report: dict[str, Any] = {
            "images": names,
            "divergences": table.tolist(),
            "converged": converged,
        }
        return json.dumps(report).encode() + b"\n"
    if len(names) == 2:
        return f"{table[0, 1]:.6g}\n".encode()
    rows = (
        " ".join(f"{value:10.6g}" for value in row) + f"  {shown(name)}\n"
        for row, name in zip(table, names, strict=True)
    )
    return "".join(rows).encode()


def print_what_can_be_shown(text: str) -> None:
    """Print the text, with escapes for any letters that the console lacks.

    A failed write is a ReadError.
    """
    cast(io.TextIOWrapper, sys.stdout).reconfigure(errors="backslashreplace")
    try:
        print(text, end="", flush=True)
    except OSError as error:
        with contextlib.suppress(OSError):  # or Python would try again as it exits
            sys.stdout.close()
        raise refusal("standard output", f"it cannot be written: {error.strerror}") from None
