"""The command line: parse, call, print."""

from mpec.cli.commands import app


def main() -> None:
    app(prog_name="mpec")
