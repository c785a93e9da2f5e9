"""Runs a command on files: check the output, read, solve, write."""

import sys
import warnings
from argparse import Namespace

from se2cuda.cli import output, solve
from se2cuda.cli.inputs import read_inputs
from se2cuda.cli.notes import NOTES_SHOWN, say, taking_notes
from se2cuda.io.folders import files_in
from se2cuda.solvers.job import ConvergenceWarning

MOST_COMPARED = 200


def _check_request(options: Namespace, images: int) -> None:
    if options.metric and len(options.metric) != 3:
        raise ValueError(f"--metric takes 3 numbers, not {len(options.metric)}")
    if options.labels and options.label is None:
        raise ValueError("--labels needs a --label to choose by")
    if options.command == "flow" and images > 1:
        raise ValueError(f"flow takes one image, not {images}; --limit 1 takes the first of a file")
    if options.command in ("interpolate", "distance") and images < 2:
        raise ValueError(f"{options.command} takes at least two images")
    if options.command == "distance" and images > MOST_COMPARED:
        raise ValueError(
            f"distance compares at most {MOST_COMPARED} images, not {images:,}; use --limit"
        )


def _show(raised: list[warnings.WarningMessage]) -> None:
    for message in list(dict.fromkeys(str(warning.message) for warning in raised))[:NOTES_SHOWN]:
        say(f"warning: {message}")


def run(options: Namespace) -> bool:
    """Do what the options ask, and return whether every solve converged."""
    options.progress = sys.stderr.isatty() and not options.quiet
    with taking_notes() as (notes, console), warnings.catch_warnings(record=True) as of_reading:
        warnings.simplefilter("always", UserWarning)
        files = files_in(options.files)
        if options.output is not None:
            output.check_output(options.output, options.endings, [path for path, _ in files])
        inputs = read_inputs(options, files, console)
    _check_request(options, len(inputs.names))
    device = solve.device_named(options.device)
    if not options.quiet:
        notes.show()
    _show(of_reading)

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", RuntimeWarning)
        result = solve.solve(options, inputs, device)
    converged = not any(issubclass(warning.category, ConvergenceWarning) for warning in raised)
    _show(raised)

    ending = output.ending_of(options.output or "")
    if options.command == "distance":
        ending = ".json" if options.json and ending != ".npy" else ending
        data = output.encode_divergences(result, inputs.names, converged, ending)
    elif options.color:
        data = output.encode_colours(result, ending)
    else:
        data = output.encode_images(result, ending, options.white)
    if options.output is None:
        output.print_what_can_be_shown(data.decode())
    else:
        output.write_atomically(options.output, data)
    return converged
