"""People walk both ways along a corridor. From two snapshots, who went where in between?"""

import torch
from matplotlib.figure import Figure
from pictures import command_line, save, show_map
from torch import Tensor

import se2cuda

SPACING, GRID, STEPS = 0.2, (16, 21, 101), 12  # metres a cell
WIDTH, LENGTH = 4.0, 20.0
PEOPLE, SPEED, SECONDS, TICK = 36, 1.2, 4.0, 0.05


def simulate() -> Tensor:
    """Return poses [times, people, 3]. Each walks at their own pace, and is repelled by others."""
    generator = torch.Generator().manual_seed(0)
    way = 1 - 2 * (torch.arange(PEOPLE) % 2)
    x, y, pace = torch.rand(3, PEOPLE, generator=generator)
    places = torch.complex(LENGTH / 2 + way * (11 * x - 9.5), 0.3 + (WIDTH - 0.6) * y)
    wanted, poses = (way * SPEED * (0.85 + 0.3 * pace)).cfloat(), []
    velocities = wanted.clone()
    for _ in range(round((1 + SECONDS) / TICK) + 1):
        apart = places[:, None] - places
        pushes = 3 * (apart.sgn() * ((0.5 - apart.abs()) / 0.25).exp()).sum(1)
        from_walls = 8 * ((-places.imag / 0.2).exp() - ((places.imag - WIDTH) / 0.2).exp())
        velocities += TICK * (2 * (wanted - velocities) + pushes + 1j * from_walls)
        places += TICK * velocities
        poses.append(torch.stack([places.real, places.imag, velocities.angle()], 1))
    return torch.stack(poses[round(1 / TICK) :])  # once those who began too close have parted


def main() -> None:
    output = command_line(__doc__, "counterflow").parse_args().output
    tracks = simulate()
    first, middle, last = tracks[0], tracks[len(tracks) // 2], tracks[-1]
    a, b = se2cuda.lift_poses(torch.stack([first, last]), GRID, spacing=SPACING)
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    for axis, drift in zip(figure.subplots(2), (0.0, SPEED * SECONDS), strict=True):
        kernel = se2cuda.PathKernel(
            2 * SPACING**2 * STEPS, (1, 3, 1), steps=STEPS, spacing=SPACING, drift=drift
        )
        result = se2cuda.bridge(a, b, kernel)
        routes = result.paths_from(first.expand(200, -1, -1), generator=torch.manual_seed(0))
        error = (routes[:, :, STEPS // 2].mean(0) - middle)[:, :2].norm(dim=1).mean()
        goals = torch.cdist(routes[:, :, -1, :2], last[:, :2]).argmin(2).mode(0).values
        title = (
            f"drift={drift:g}: {error:.2f} m off half-way, and "
            f"{(goals == torch.arange(PEOPLE)).sum()} of {PEOPLE} are matched rightly"
        )
        print(title)
        density = result.measures[STEPS // 2].sum(0)
        layer = show_map(axis, density < 0, SPACING, 0.1 / PEOPLE, title)
        layer.set_data(density)
        x, y, theta = middle.T
        axis.quiver(x, y, theta.cos(), theta.sin(), color="firebrick", pivot="middle", scale=45)
    save(figure, output)


if __name__ == "__main__":
    main()
