"""How much is read. Each limit is checked before the memory that it guards is taken."""

from pathlib import Path

from mpec.errors import InputError

MOST_BYTES = 500_000_000
MOST_RUN_BYTES = 20_000_000
MOST_CELLS = 100_000_000
# A sheet's cells pass through Python one by one.
MOST_SHEET_CELLS = 10_000_000


def require_few_bytes(path: Path, size: int, most: int | None = None, state: str = "") -> None:
    if size > (most := most or MOST_BYTES):
        raise InputError(f"{path} is over the limit of {most // 10**6} MB{state}. Cut it down.")


def require_few_cells(path: Path, rows: int, columns: int, most: int | None = None) -> None:
    if rows * columns > (most := most or MOST_CELLS):
        raise InputError(
            f"{path} spans {rows:,} rows and {columns:,} columns, over the limit of {most:,} "
            "cells. Cut it down, and remove any stray cell far from the table."
        )
