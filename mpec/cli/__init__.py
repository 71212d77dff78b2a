"""The command line: parse, call, print."""

import io
import sys

from mpec.cli.commands import app


def main() -> None:
    """Run the command that the process was started with."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe may not take every name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="mpec")
