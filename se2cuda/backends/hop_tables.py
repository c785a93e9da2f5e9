"""Lays out the moves of a hop as the kernels of `Hop` take them."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import upload
from se2cuda.backends.operations import HOP_GROUP, HopTables
from se2cuda.geometry.hops import near_half

ROOM = {torch.float32: 34, torch.float64: 332}  # bits; csrc/common/hop.hpp says why


def _crossings(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    halves = [near_half(*offset) for offset in offsets.tolist()]
    most = max(map(len, halves))
    crossed, shares = np.zeros((len(halves), 1 + 2 * most), int), np.zeros((len(halves), most))
    for cells, own, half in zip(crossed, shares, halves, strict=True):
        cells[: 1 + 2 * len(half)] = len(half), *itertools.chain(*half)
        own[: len(half)] = list(half.values())
    return crossed, shares


def hop_tables(offsets: np.ndarray, gains: np.ndarray, like: Tensor) -> HopTables:
    """Return the tables for fields like this one, from the gains [offset, source, output]."""
    (taps, slices, _), number = gains.shape, torch.finfo(like.dtype)
    gains = np.pad(gains, ((0, 0), (0, 0), (0, -slices % HOP_GROUP)), constant_values=-math.inf)
    gains[gains < number.min] = -math.inf
    # The weights make up for the rounding of their peak.
    peaks = torch.from_numpy(gains.max((1, 2)).clip(number.min)).to(like.dtype).double().numpy()
    with np.errstate(under="ignore"):
        roots = np.exp(np.minimum(gains - peaks[:, None, None], 1) / 2)
        weights = (roots * 2.0 ** (ROOM[like.dtype] // 2)) ** 2
    weights[weights < number.tiny] = 0
    feeds = weights.reshape(taps, slices, -1, HOP_GROUP).any(3).transpose(0, 2, 1)
    listed = np.argsort(~feeds, 2, kind="stable")
    sources = np.concatenate([feeds.sum(2, keepdims=True), listed], 2)

    def operand(table: np.ndarray) -> Tensor:
        dtype = like.dtype if table.dtype.kind == "f" else torch.int32
        shaped = np.ascontiguousarray(table).reshape(*[1] * (5 - table.ndim), *table.shape)
        return upload(shaped, like.device, dtype)

    tables = offsets, *_crossings(offsets), sources, peaks, gains, weights, gains.max(0)
    return HopTables._make(map(operand, tables))
