"""What the readers announce. It waits for the work to start, so that a refusal is one line."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import IO

from se2cuda.io.files import log

NAMES_SHOWN, NOTES_SHOWN = 3, 20


def say(line: str) -> None:
    print(f"se2cuda: {line}", file=sys.stderr)


class Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._files: dict[str, dict[str, None]] = {}  # of each decision, in order
        self._general: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        match record.args:
            case (str(name), str(decision)):
                self._files.setdefault(decision, {})[name] = None
            case _:
                self._general.append(record.getMessage())

    def show(self) -> None:
        for decision, files in list(self._files.items())[:NOTES_SHOWN]:
            more = len(files) - NAMES_SHOWN
            say(
                ", ".join(list(files)[:NAMES_SHOWN])
                + f" and {more} more" * (more > 0)
                + f": {decision}"
            )
        if len(self._files) > NOTES_SHOWN:
            say(f"and {len(self._files) - NOTES_SHOWN} more such notes")
        for line in self._general:
            say(line)


@contextlib.contextmanager
def taking_notes() -> Iterator[tuple[Notes, IO[str]]]:
    """Collect the readers' notes.

    Standard error is muted meanwhile, since libtiff writes straight to it.

    The stream that is returned still reaches the console.
    """
    notes, level = Notes(), log.level
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    with os.fdopen(os.dup(2), "w", errors="replace") as console:
        try:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 2)
            yield notes, console
        finally:
            os.dup2(console.fileno(), 2)
            log.removeHandler(notes)
            log.setLevel(level)
