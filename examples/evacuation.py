"""A crowd leaves a hall through a near door and a far one, with and without a density cap."""

import torch
from matplotlib.figure import Figure
from pictures import command_line, save_film, show_map
from torch import Tensor

import se2cuda

SPACING, STEPS, PEOPLE, CAP = 0.5, 24, 150, 2.0  # metres a cell, and people a square metre
WALL, MIDDLE = 26, 20


def hall() -> tuple[Tensor, Tensor, Tensor]:
    """Return the walls, and the people inside and outside, who may face any way."""
    walls, (a, b) = torch.zeros(44, 54, dtype=torch.bool), torch.zeros(2, 8, 44, 54)
    walls[:, WALL : WALL + 2] = True
    walls[11:14, WALL : WALL + 2] = walls[30:33, WALL : WALL + 2] = False
    a[:, 2:26, 2:18] = b[:, 2:26, 36:52] = PEOPLE / (8 * 24 * 16)
    return walls, a, b


def main() -> None:
    output = command_line(__doc__, "evacuation", "gif").parse_args().output
    walls, a, b = hall()
    kernel = se2cuda.PathKernel(12.0, (1, 1.5, 0.7), steps=STEPS, spacing=SPACING, walls=walls)
    figure, shown = Figure(figsize=(8, 3.4), dpi=100, layout="constrained"), []
    for axis, cap in zip(figure.subplots(1, 2), (None, CAP), strict=True):
        result = se2cuda.bridge(a, b, kernel, density_cap=cap)
        density = result.measures.sum(1) / SPACING**2
        x, y, _ = (
            result.sample_paths(4000, generator=torch.Generator().manual_seed(0)) / SPACING
        ).unbind(2)
        is_far = y.gather(1, (x >= WALL).byte().argmax(1, keepdim=True)) > MIDDLE
        title = f"at most {cap:g} people a square metre" if cap else "no cap"
        print(
            f"{title}: {result.n_iter} iterations, a peak of {density.max():.2f}, "
            f"{is_far.float().mean():.0%} take the far door"
        )
        shown.append((show_map(axis, walls, SPACING, 2 * CAP, title), density))
    figure.colorbar(shown[0][0], extend="max", label="people a square metre")

    def draw(k: int) -> None:
        for layer, frames in shown:
            layer.set_data(frames[k])

    save_film(figure, draw, STEPS + 1, output)


if __name__ == "__main__":
    main()
