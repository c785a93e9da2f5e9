"""The `se2cuda` command."""

import argparse

from se2cuda.cli.doctor import doctor


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="se2cuda", description="Optimal transport on SE(2).")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    summary = "show versions and backends; check and time each backend that loads"
    commands.add_parser("doctor", help=summary, description=summary).set_defaults(run=doctor)
    status: int = parser.parse_args(arguments).run()
    return status
