"""The `se2cuda` command. It imports what it needs late, so that help and refusals are quick."""

import sys

from se2cuda.cli.parser import INTERRUPTED, REFUSED, parse


def main(arguments: list[str] | None = None) -> int:
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        if options.command == "doctor":
            from se2cuda.cli.doctor import doctor

            return doctor()
        from se2cuda.cli.run import run

        return run(options)
    except (ValueError, MemoryError) as error:
        print(f"se2cuda: {str(error) or 'out of memory'}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("se2cuda: interrupted", file=sys.stderr)
        return INTERRUPTED
