"""A `SinkhornLoss` stored in format version 1 looks for its class under this name."""

from se2cuda.images.loss import SinkhornLoss

__all__ = ["SinkhornLoss"]
