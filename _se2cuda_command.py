"""The entry point of the `se2cuda` command, and its arguments.

It stands outside the package, because importing any part of that loads torch to register the
operators. So `--help`, and a mistake in the arguments, are answered at once.
"""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

REFUSED, STOPPED_SHORT, INTERRUPTED = 2, 3, 130

FILES = """\
A FILE is a picture (PNG, JPEG, TIFF, or any other that Pillow reads), an array (NPY, NPZ, a saved
tensor, or a grid of numbers as text), an IDX file of MNIST, an ndjson file of Quick, Draw!, or a
folder of these. The size limit is 8,192 x 8,192 pixels an image, and 268 million pixels a file.
Exit status: 0 if all went well; 2 for bad input; 3 if a solve stopped short, in which case its
result is still written."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(REFUSED, f"{self.prog}: {message}\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata  # which takes longer than all the rest

        print(f"se2cuda {metadata.version('se2cuda')}")
        parser.exit()


def _number(kind: type, least: float, *, above: bool = False) -> Callable[[str], Any]:
    def checked(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or (above and value == least):
            noun, relation = "an integer" if kind is int else "a number", ">" if above else ">="
            raise argparse.ArgumentTypeError(f"{text!r} is not {noun} {relation} {least}")
        return value

    return checked


def _numbers(each: Callable[[str], float]) -> Callable[[str], list[float]]:
    return lambda text: [each(part) for part in text.split(",")]


COUNT, POSITIVE = _number(int, 1), _number(float, 0, above=True)


def _add_common(command: argparse.ArgumentParser, metric: str, grid: str) -> None:
    command.add_argument("files", nargs="+", metavar="FILE")
    command.add_argument("-q", "--quiet", action="store_true", help="no notes and no progress bar")
    add = command.add_argument_group("reading").add_argument
    add("--size", type=COUNT, metavar="N", help="scale the longer side of each image to N pixels")
    add(
        "--ink",
        choices=("auto", "dark", "light", "alpha"),
        default="auto",
        help="which is the mass (default: told for each file)",
    )
    add(
        "--ground",
        choices=("auto", "flatten", "keep"),
        default="auto",
        help="whether paper or a board is set to 0 (default: told for each file)",
    )
    add(
        "--axes",
        metavar="AXES",
        help="of an array, such as chw: n images, h rows, w columns, c colour (default: by shape)",
    )
    add(
        "--label", type=int, metavar="L", help="keep only the images of an IDX file with this label"
    )
    add("--labels", metavar="FILE", help="the IDX file of labels, if it is not named as in MNIST")
    add("--limit", type=COUNT, metavar="N", help="take at most N images from each file")
    add = command.add_argument_group("solving").add_argument
    add("--device", default="auto", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    add(
        "--grid",
        type=COUNT,
        metavar="N",
        help=f"solve on at most N cells a side, and scale back (default: {grid})",
    )
    add("--orientations", type=COUNT, default=16, metavar="N", help="1 is the plane (default: 16)")
    add("--eps", type=POSITIVE, help="the blur; smaller is sharper and slower")
    add(
        "--metric",
        type=_numbers(POSITIVE),
        metavar="W,W,...",
        help=f"the costs forwards, sideways and turning (default: {metric})",
    )
    add(
        "--distance",
        choices=("half_angle", "logarithmic", "combined", "exact"),
        default="half_angle",
    )
    add("--tol", type=POSITIVE, default=1e-3, help="the residual to reach (default: %(default)s)")
    add("--max-iter", type=COUNT, default=10_000, metavar="N", help="(default: %(default)s)")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="se2cuda", description="Optimal transport on SE(2).", epilog=FILES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )

    def command(
        name: str, summary: str, *endings: str, metric: str = "1,1.5,3, or 1,1,6 with --lift ink"
    ) -> Callable[..., Any]:
        own = commands.add_parser(name, help=summary, description=summary, epilog=FILES)
        own.set_defaults(endings=endings, color=False, white=False, weights=None)
        pictures = ".png" in endings
        own.add_argument(
            "-o",
            "--output",
            metavar="OUT",
            required=pictures,
            help=f"ends in {' or '.join(endings)}",
        )
        if pictures:
            own.add_argument("--white", action="store_true", help="draw dark ink on white")
        if name != "flow":
            own.add_argument(
                "--lift",
                choices=("score", "ink"),
                default=(lift := "ink" if name == "distance" else "score"),
                help="score suits a morph between different drawings, and ink suits comparing "
                f"images and moving thin strokes (default: {lift})",
            )
        averages = name in ("barycenter", "interpolate")
        if averages:
            own.add_argument(
                "--color", action="store_true", help="carry each image's colours along with its ink"
            )
            own.add_argument(
                "--sharpen",
                action=argparse.BooleanOptionalAction,
                help="thin the strokes (default: for drawings, and not for photographs)",
            )
        _add_common(own, metric, "up to 1024, within a budget of time" if averages else "64")
        return own.add_argument

    add = command("barycenter", "the average of images", ".png", ".npy")
    add(
        "--weights",
        type=_numbers(_number(float, 0)),
        metavar="W,W,...",
        help="one for each image, or one for each file",
    )
    add = command(
        "interpolate",
        "a path from each image to the next, as a strip or a GIF",
        ".png",
        ".gif",
        ".npy",
    )
    add(
        "--frames",
        type=_number(int, 2),
        default=7,
        metavar="N",
        help="from one image to the next, with both (default: 7)",
    )
    add = command(
        "distance",
        "the Sinkhorn divergence of two images, or a table for more",
        ".txt",
        ".json",
        ".npy",
        metric="1,1,6, or 1,1.5,3 with --lift score",
    )
    add("--json", action="store_true", help="print JSON")
    add = command(
        "flow",
        "complete lines by the porous-medium flow, as a strip or a GIF",
        ".png",
        ".gif",
        ".npy",
        metric="1,3.16,1.41",
    )
    add("--steps", type=COUNT, default=6, metavar="N", help="(default: 6)")
    add(
        "--tau",
        type=POSITIVE,
        default=0.3,
        help="the time step, for a density that starts at up to 1 (default: 0.3)",
    )
    add(
        "--exponent",
        type=_number(float, 1),
        default=5.0,
        metavar="M",
        help="1 is the heat equation (default: 5)",
    )
    summary = "show versions and backends; check and time each backend that loads"
    doctor = commands.add_parser("doctor", help=summary, description=summary)
    doctor.add_argument("--json", action="store_true", help="print the report as JSON, to send in")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> int:
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        if options.command == "doctor":
            from se2cuda.cli.doctor import doctor

            return doctor(options.json)
        from se2cuda.cli.run import run

        return 0 if run(options) else STOPPED_SHORT
    except ValueError as error:
        print(f"se2cuda: {error}", file=sys.stderr)
        return REFUSED
    except MemoryError as error:
        remedy = "a smaller --size or --grid, or a --limit, needs less"
        print(f"se2cuda: {str(error) or 'out of memory'}; {remedy}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("se2cuda: interrupted", file=sys.stderr)
        return INTERRUPTED
