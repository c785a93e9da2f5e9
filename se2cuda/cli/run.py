"""Runs a command on files: check the output, read, solve, write."""

import contextlib
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from se2cuda.cli import output
from se2cuda.cli.parser import STOPPED_SHORT
from se2cuda.io.collect import files_in, read_each
from se2cuda.io.files import log, shown

NOTES_SHOWN = 10


class _Notes(logging.Handler):
    """Holds what the readers announce, so that a refusal is the only line."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())

    def show(self) -> None:
        more = len(self.lines) - NOTES_SHOWN
        for line in self.lines[:NOTES_SHOWN] + [f"and {more} more such notes"] * (more > 0):
            print(f"se2cuda: {line}", file=sys.stderr)


@contextlib.contextmanager
def _taking_notes() -> Iterator[_Notes]:
    """libtiff writes its complaints straight to the descriptor, so that is closed meanwhile."""
    notes, level, saved = _Notes(), log.level, os.dup(2)
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield notes
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        log.removeHandler(notes)
        log.setLevel(level)


def _weights(given: list[float] | None, counts: list[int]) -> np.ndarray | None:
    if given is None:
        return None
    if not any(given):
        raise ValueError("--weights must not all be zero")
    if len(given) == sum(counts):
        return np.array(given)
    if len(given) == len(counts):
        return np.repeat(np.divide(given, counts), counts)
    raise ValueError(
        f"--weights has {len(given)} numbers for {sum(counts)} images in {len(counts)} files"
    )


def _check_request(options: Namespace, images: int) -> None:
    if options.metric and len(options.metric) != 3:
        raise ValueError(f"--metric takes 3 numbers, not {len(options.metric)}")
    if options.labels and options.label is None:
        raise ValueError("--labels needs a --label to choose by")
    if options.command == "flow" and images > 1:
        raise ValueError(f"flow takes one image, not {images}; --limit 1 takes the first of a file")
    if options.command in ("interpolate", "distance") and images < 2:
        raise ValueError(f"{options.command} takes at least two images")


def run(options: Namespace) -> int:
    with _taking_notes() as notes:
        files = files_in(options.files)
        if options.output is not None:
            output.check_output(options.output, options.endings, files)
        stacks = read_each(
            files, options.ink, options.size, options.label, options.labels, options.limit
        )
    counts, images = [len(stack) for stack in stacks], np.concatenate(stacks)
    del stacks
    _check_request(options, len(images))
    options.weights = _weights(getattr(options, "weights", None), counts)

    from se2cuda.cli import solve  # torch takes seconds to load

    device = solve.device_named(options.device)
    if not options.quiet:
        notes.show()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", RuntimeWarning)
        result = solve.solve(options, images, device)
    converged = not any(
        issubclass(warning.category, solve.ConvergenceWarning) for warning in raised
    )
    for message in list(dict.fromkeys(str(warning.message) for warning in raised))[:NOTES_SHOWN]:
        print(f"se2cuda: warning: {message}", file=sys.stderr)

    ending = output.ending_of(options.output or "")
    if options.command == "distance":
        names = [
            shown(path) + f"[{k}]" * (n > 1)
            for path, n in zip(files, counts, strict=True)
            for k in range(n)
        ]
        data = output.encode_divergences(
            result, names, converged, ".json" if options.json and ending != ".npy" else ending
        )
    else:
        data = output.encode_images(result, ending, options.white)
    if options.output is None:
        print(data.decode(), end="")
    else:
        output.write_atomically(options.output, data)
    return 0 if converged else STOPPED_SHORT
