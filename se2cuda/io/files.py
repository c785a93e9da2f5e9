"""What all readers share: opening a file, the limits, and errors that name it."""

import contextlib
import gzip
import io
import logging
import numbers
import os
import stat
import zlib
from collections.abc import Iterator
from typing import IO, cast

PathLike = str | os.PathLike[str]

MOST_PIXELS_AN_IMAGE = 1 << 26  # 8,192 x 8,192
MOST_PIXELS = 1 << 28  # of all the images that one call returns: 1 GiB in float32

log = logging.getLogger("se2cuda.io")


class ReadError(ValueError):
    """A file cannot be used. The message is one line, with the file and the cause."""


def shown(path: PathLike) -> str:
    name = os.fspath(path)
    return name if name.isprintable() else ascii(name)


def refusal(path: PathLike, cause: str) -> ReadError:
    return ReadError(f"{shown(path)}: {' '.join(cause.split())}")


def check_size(path: PathLike, images: int, height: int, width: int) -> None:
    if min(images, height, width) < 1:
        raise refusal(path, "it holds no image")
    if height * width > MOST_PIXELS_AN_IMAGE:
        raise refusal(
            path,
            f"{width} x {height} is over the size limit of {MOST_PIXELS_AN_IMAGE:,} pixels",
        )
    if images * height * width > MOST_PIXELS:
        raise refusal(
            path,
            f"{images:,} images of {width} x {height} are over the size limit of {MOST_PIXELS:,} "
            "pixels in all; set a limit on their number",
        )


def check_count(value: int | None, name: str) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and value > 0):
        raise ValueError(f"{name} must be a positive integer, not {value!r}")


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """The bytes of a file, unpacked if it is gzipped. Any fault in reading them is a ReadError."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise refusal(path, "it is not a regular file")
        if not status.st_size:
            raise refusal(path, "the file is empty")
        with open(path, "rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            yield (
                io.BufferedReader(cast(io.RawIOBase, gzip.GzipFile(fileobj=file)))
                if zipped
                else file
            )
    except EOFError:
        raise refusal(path, "the file is truncated") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise refusal(path, f"its gzip data is damaged ({error})") from None
    except OSError as error:
        raise refusal(path, error.strerror or str(error)) from None


def read_exactly(file: IO[bytes], count: int) -> bytes:
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data
