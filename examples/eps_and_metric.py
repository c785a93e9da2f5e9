"""What eps and each weight of the metric do to the barycenter of two digits."""

from matplotlib.figure import Figure
from pictures import command_line, digits, each_to_its_peak, mosaic, save

import se2cuda

KERNELS: dict[str, list[tuple[float, tuple[float, ...]]]] = {
    "eps": [(eps, (1, 1.5, 3)) for eps in (0.5, 2, 6, 18)],
    "w2, sideways": [(2, (1, w2, 3)) for w2 in (1, 1.5, 3, 5)],
    "w3, turning": [(2, (1, 1.5, w3)) for w3 in (0.5, 3, 8, 20)],
}


def main() -> None:
    output = command_line(__doc__, "eps_and_metric").parse_args().output
    images = digits(2)[[0, 3]]
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    for axes, (name, kernels) in zip(figure.subplots(3, 6), KERNELS.items(), strict=True):
        middles = [
            se2cuda.image_barycenter(images, kernel=se2cuda.GibbsKernel(*k)) for k in kernels
        ]
        titles = ["first", *(f"{eps}, {metric}" for eps, metric in kernels), "second"]
        for axis, picture, title in zip(
            axes, [images[0], *middles, images[1]], titles, strict=True
        ):
            mosaic(axis, each_to_its_peak(picture)[None, None], title)
        axes[0].set_ylabel(name, size=13)
    save(figure, output)


if __name__ == "__main__":
    main()
