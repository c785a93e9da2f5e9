"""The pixels that a reader has decoded, before anything is made of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

LUMA = (299, 587, 114)  # in thousandths, so that a grey keeps its value exactly


@dataclass(frozen=True)
class Raster:
    """Images of one size and type."""

    samples: np.ndarray  # [n, H, W, C]: grey or RGB, and then perhaps opacity
    white: float | None  # and opaque; None for grey numbers that have no scale

    @property
    def has_colour(self) -> bool:
        return self.samples.shape[-1] > 2

    def _channel(self, index: int) -> np.ndarray:
        """In the narrowest type of float that keeps the samples apart."""
        return self.samples[..., index].astype(np.promote_types(self.samples.dtype, np.float32))

    def opacity(self) -> np.ndarray | None:
        if self.samples.shape[-1] % 2:
            return None
        return np.clip(self._channel(-1) / (self.white or 1), 0, 1)

    def brightness(self) -> np.ndarray:
        """[n, H, W] with white at 1, laid on white where it is transparent."""
        if self.white is None:
            return self.samples[..., 0]
        shares = LUMA if self.has_colour else (1,)
        grey = np.asarray(sum(self._channel(k) * share for k, share in enumerate(shares)))
        grey /= sum(shares) * float(self.white)
        opacity = self.opacity()
        return grey if opacity is None else grey * opacity + (1 - opacity)

    def paint(self) -> np.ndarray:
        """RGB [n, 3, H, W] in float32 with white at 1, whatever the opacity."""
        channels = [0, 1, 2] if self.has_colour else [0, 0, 0]
        planes = np.moveaxis(self.samples, -1, 1)[:, channels]
        return np.divide(planes, self.white or 1, dtype=np.float32)

    def colour(self) -> np.ndarray:
        """As `paint`, but laid on white."""
        paint, opacity = self.paint(), self.opacity()
        return paint if opacity is None else 1 + (paint - 1) * opacity[:, None].astype(np.float32)

    def __getitem__(self, images: slice | np.ndarray) -> "Raster":
        return Raster(self.samples[images], self.white)

    def __len__(self) -> int:
        return len(self.samples)


def joined(pages: Iterable[Raster]) -> list[Raster]:
    """Neighbours of one size and type become one raster, and so are judged together."""
    runs = groupby(pages, lambda page: (page.samples.shape[1:], page.samples.dtype, page.white))
    return [Raster(np.concatenate([page.samples for page in run]), key[2]) for key, run in runs]
