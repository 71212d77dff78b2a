"""The command line: parse, call, print."""

import atexit
import gc
import io
import sys

from mpec.cli.commands import app

# New objects between garbage collections. At Python's 700, a fifth of a short command goes on
# searching Pyomo's expressions, which are not garbage.
COLLECTION_THRESHOLD = 10_000


def main() -> None:
    """Run the command that the process was started with."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe may not take every name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)  # Or else Python takes most of a second to dismantle a large model.
    app(prog_name="mpec")
