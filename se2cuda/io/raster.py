"""The pixels that a reader has decoded, before anything is made of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

LUMA = (299, 587, 114)  # in thousandths, so that a grey keeps its value exactly
SIXTEEN_BIT_WHITE = 65535  # also of 32-bit integers, in which such pictures are often kept
# For each value of the tag Orientation: whether to transpose, and then the axes to flip.
UPRIGHT = {
    2: (0, (2,)),
    3: (0, (1, 2)),
    4: (0, (1,)),
    5: (1, ()),
    6: (1, (2,)),
    7: (1, (1, 2)),
    8: (1, (1,)),
}


@dataclass(frozen=True)
class Raster:
    """Images of one size and type."""

    samples: np.ndarray  # [n, H, W, C]: grey or RGB, and then perhaps opacity
    white: float | None  # and opaque; None for grey numbers that have no scale
    missing: np.ndarray | None = None  # [n, H, W], true where the file says that it has no data
    holds_masses: bool = False  # as plain numbers do, which are no picture of anything

    @property
    def has_colour(self) -> bool:
        return self.samples.shape[-1] > 2

    def _channel(self, index: int) -> np.ndarray:
        """Return one channel, in the narrowest type of float that keeps the samples apart."""
        return self.samples[..., index].astype(np.promote_types(self.samples.dtype, np.float32))

    def opacity(self) -> np.ndarray | None:
        if self.samples.shape[-1] % 2:
            return None
        return np.clip(self._channel(-1) / (self.white or 1), 0, 1)

    def brightness(self) -> np.ndarray:
        """Return the brightness [n, H, W] with white at 1, laid on white where transparent."""
        if self.white is None:
            return self.samples[..., 0]
        shares = LUMA if self.has_colour else (1,)
        grey = np.asarray(sum(self._channel(k) * share for k, share in enumerate(shares)))
        grey /= sum(shares) * float(self.white)
        opacity = self.opacity()
        return grey if opacity is None else grey * opacity + (1 - opacity)

    def paint(self) -> np.ndarray:
        """Return RGB [n, 3, H, W] in float32 with white at 1, whatever the opacity."""
        channels = [0, 1, 2] if self.has_colour else [0, 0, 0]
        planes = np.moveaxis(self.samples, -1, 1)[:, channels]
        return np.divide(planes, self.white or 1, dtype=np.float32)

    def colour(self) -> np.ndarray:
        """Return `paint`, laid on white where it is transparent."""
        paint, opacity = self.paint(), self.opacity()
        return paint if opacity is None else 1 + (paint - 1) * opacity[:, None].astype(np.float32)

    def __getitem__(self, images: slice | np.ndarray) -> "Raster":
        missing = None if self.missing is None else self.missing[images]
        return Raster(self.samples[images], self.white, missing, self.holds_masses)

    def __len__(self) -> int:
        return len(self.samples)


def upright(samples: np.ndarray, orientation: int | None) -> np.ndarray:
    """Return samples [n, H, W, C] turned as this value of the tag Orientation says."""
    transposed, flipped = UPRIGHT.get(orientation or 1, (0, ()))
    return np.flip(samples.swapaxes(1, 2) if transposed else samples, flipped)


def _kind(page: Raster) -> tuple[object, ...]:
    return page.samples.shape[1:], page.samples.dtype, page.white, page.missing is None


def joined(pages: Iterable[Raster]) -> list[Raster]:
    """Return neighbours of one size and type as one raster, so that they are judged together."""
    rasters = []
    for run in ([*run] for _, run in groupby(pages, _kind)):
        masks = [page.missing for page in run if page.missing is not None]
        samples = np.concatenate([page.samples for page in run])
        rasters.append(Raster(samples, run[0].white, np.concatenate(masks) if masks else None))
    return rasters
