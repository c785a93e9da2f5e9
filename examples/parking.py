"""Cars that cannot reverse leave two aisles of a warehouse for two bays."""

import torch
from matplotlib.figure import Figure
from pictures import command_line, save_film, show_map
from torch import Tensor

import se2cuda

SPACING, STEPS, CARS = 0.4, 40, 24  # metres a cell
EAST, NORTH, SOUTH = 0, 4, 12


def warehouse() -> tuple[Tensor, Tensor, Tensor]:
    """Return the walls, and the cars at the start and at the end. One bay takes 70% of them."""
    walls, (a, b) = torch.ones(64, 116, dtype=torch.bool), torch.zeros(2, 16, 64, 116)
    walls[1:-1, 1:-1] = False
    for row in (12, 29, 46):  # shelves, with a gangway through them
        walls[row : row + 6, 1:30] = walls[row : row + 6, 42:58] = True
    walls[26:38, 72:82] = True  # an office
    walls[46:, 90] = walls[46:, 110] = walls[:16, 84] = walls[:16, 98] = True  # the bays
    a[EAST, 21:26, 4:16] = a[EAST, 38:43, 4:16] = 1 / 120
    b[NORTH, 54:61, 93:108], b[SOUTH, 3:9, 87:96] = 0.7 / 105, 0.3 / 54
    return walls, a, b


def main() -> None:
    output = command_line(__doc__, "parking", "gif").parse_args().output
    walls, a, b = warehouse()
    kernel = se2cuda.PathKernel(
        12.8, (1, 3, 1.6), steps=STEPS, spacing=SPACING, walls=walls, forward_only=True
    )
    result = se2cuda.bridge(a, b, kernel)
    cars = result.sample_paths(CARS, generator=torch.Generator().manual_seed(0))
    many = result.sample_paths(4000, generator=torch.Generator().manual_seed(1))
    from_upper, to_north = many[:, 0, 1] > 32 * SPACING, many[:, -1, 1] > 32 * SPACING
    print(f"{result.n_iter} iterations; mass inside walls: {result.measures[..., walls].sum():g}")
    for name, own in (("upper", from_upper), ("lower", ~from_upper)):
        print(f"of the {name} aisle, {to_north[own].float().mean():.0%} go to the large bay")

    figure = Figure(figsize=(7, 4), dpi=100, layout="constrained")
    axis, density = figure.subplots(), result.measures.sum(1)
    layer = show_map(axis, walls, SPACING, 0.7 * float(density[STEPS // 2].max()), "")
    trails = [axis.plot([], [], color="darkorange", linewidth=0.7)[0] for _ in cars]
    x, y, theta = cars[:, 0].T
    arrows = axis.quiver(
        x, y, theta.cos(), theta.sin(), color="firebrick", pivot="middle", scale=40, zorder=3
    )

    def draw(k: int) -> None:
        layer.set_data(density[k])
        for trail, car in zip(trails, cars, strict=True):
            trail.set_data(*car[: k + 1, :2].T)
        arrows.set_offsets(cars[:, k, :2])
        arrows.set_UVC(cars[:, k, 2].cos(), cars[:, k, 2].sin())

    save_film(figure, draw, STEPS + 1, output)


if __name__ == "__main__":
    main()
