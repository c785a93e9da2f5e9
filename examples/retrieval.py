"""Names handwritten digits by their nearest neighbour, under transport and the usual distances."""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np
import torch
from pictures import digits
from skimage.feature import hog
from torch import Tensor
from torch.nn.functional import normalize

import se2cuda

Distances = Callable[[Tensor, Tensor], Tensor]


def gradients(images: Tensor) -> Tensor:
    features = [hog(255 * image / image.max(), 9, (4, 4), (2, 2)) for image in images.numpy()]
    return torch.from_numpy(np.array(features))


def euclidean(features: Callable[[Tensor], Tensor]) -> Distances:
    def unit(images: Tensor) -> Tensor:
        return normalize(features(images).flatten(1))

    return lambda queries, gallery: torch.cdist(unit(queries), unit(gallery))


transport = functools.partial(se2cuda.pairwise_divergences, marginal_penalty=16.0, tol=1e-2)
METHODS: dict[str, Distances] = {
    "pixels": euclidean(lambda images: images),
    "HOG": euclidean(gradients),
    "plane": functools.partial(transport, lift="ink", orientations=1),
    "score": functools.partial(transport, lift="score", orientations=8),
    "ink lift": functools.partial(transport, lift="ink", orientations=8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--queries", type=int, default=20, help="of each digit")
    parser.add_argument("--known", type=int, default=10, help="of each digit, in the gallery")
    options = parser.parse_args()

    images = torch.stack([digits(label) for label in range(10)])
    images = images / images.sum((2, 3), keepdim=True)
    truth = torch.arange(10).repeat_interleave(options.queries)
    for name, distances in METHODS.items():
        right, start = [], time.perf_counter()
        for seed in range(options.seeds):
            order = np.random.default_rng(seed).permutation(images.shape[1])
            chosen = order[: options.queries], order[-options.known :]
            table = distances(*(images[:, some].flatten(0, 1) for some in chosen))
            right.append(100 * (table.argmin(1) // options.known == truth).double().mean().item())
        pace = 1e3 * (time.perf_counter() - start) / (options.seeds * table.numel())
        print(f"{name:9} {np.mean(right):.1f}% +- {np.std(right):.1f}; {pace:.2g} ms a pair")


if __name__ == "__main__":
    main()
