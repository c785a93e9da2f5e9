"""Picture files, through Pillow."""

import warnings

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from se2cuda.io.files import (
    MOST_PIXELS_AN_IMAGE,
    PathLike,
    ReadError,
    check_count,
    check_size,
    opened,
    refusal,
)

FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")
LUMA = (299, 587, 114)  # in thousandths, so that a grey keeps its value exactly


def _brightness(page: Image.Image) -> np.ndarray:
    if page.mode == "F":
        return np.asarray(page, np.float32)
    if page.mode.startswith("I"):  # a conversion would clip these to 8 bits
        levels = np.asarray(page)
        grey = levels.astype(np.float32) / np.float32(65535)
        return np.where(levels == page.info.get("transparency", np.nan), np.float32(1), grey)
    if page.mode in ("1", "L") and "transparency" not in page.info:
        return np.asarray(page.convert("L"), np.float32) / np.float32(255)
    *colours, alpha = map(np.asarray, page.convert("RGBA").split())
    luma = sum(colour * np.float32(share) for colour, share in zip(colours, LUMA, strict=True))
    opacity = alpha / np.float32(255)
    return np.asarray(luma / np.float32(255_000) * opacity + (1 - opacity), np.float32)


def read_picture(path: PathLike, *, limit: int | None = None) -> np.ndarray:
    """The brightness of each page or frame, float32 [n, H, W], with white at 1.

    It is turned as its EXIF data says, and laid on white where it is transparent.
    """
    check_count(limit, "limit")
    with opened(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of odd metadata, and of sizes that are checked here
        try:
            with Image.open(file, formats=FORMATS) as picture:
                # Further frames of a JPEG are previews.
                count = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
                count, pages = min(count, limit or count), []
                for page in range(count):
                    picture.seek(page)
                    check_size(path, count, picture.height, picture.width)
                    pages.append(_brightness(ImageOps.exif_transpose(picture)))
        except (ReadError, MemoryError):
            raise
        except Image.DecompressionBombError:
            raise refusal(
                path, f"it is over the size limit of {MOST_PIXELS_AN_IMAGE:,} pixels an image"
            ) from None
        except UnidentifiedImageError:
            raise refusal(
                path, "it is not a picture, or its header is truncated or damaged"
            ) from None
        except Exception as error:  # decoders raise many kinds
            raise refusal(path, f"the picture is truncated or damaged ({error})") from None
    if len({page.shape for page in pages}) > 1:
        raise refusal(path, "its pages differ in size")
    return np.stack(pages)
