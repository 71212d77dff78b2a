"""A table with a row for each pair of places, as a matrix in the order of the places."""

import re
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mpec.errors import InputError, ModelError, suggestion
from mpec.files.tables import Table

Unlisted: TypeAlias = Literal["zero", "missing"] | None


def read_matrix(
    table: Table,
    places: list[str],
    ends: tuple[str, str],
    values: str,
    *,
    unlisted: Unlisted,
    positive: bool,
    diagonal: bool,
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The matrix that `Inputs.matrix` describes, and the place of each id that was respelt."""
    if unlisted not in ("zero", "missing", None):
        raise ModelError(f'A matrix cannot have unlisted={unlisted!r}. Say "zero" or "missing".')
    table.keys(*ends)
    spelt = places_of(table, ends, places)
    rows, columns = (pd.Index(places).get_indexer(table.text(end).map(spelt)) for end in ends)
    is_read = diagonal | (rows != columns)

    cells = table.numbers(values, may_be_empty=True)
    if unlisted != "missing":
        complaint = "'{}' is no number, and a missing one is not taken for zero. Fill it in"
        table.require(cells.notna() | ~is_read, values, complaint)
    good = cells > 0 if positive else (cells >= 0) & np.isfinite(cells)
    complaint = f"it is {{}}, but must be {'positive' if positive else 'finite and not negative'}"
    table.require(good | cells.isna() | ~is_read, values, complaint)

    matrix = np.full((len(places), len(places)), np.nan)
    matrix[rows[is_read], columns[is_read]] = cells[is_read]
    is_wanted = diagonal | ~np.eye(len(places), dtype=bool)
    if unlisted == "zero":
        # Many tables of flows leave out those who stay, who are then far from none.
        matrix[np.isnan(matrix) & ~np.eye(len(places), dtype=bool)] = 0
    if unlisted != "missing" and len(absent := np.argwhere(np.isnan(matrix) & is_wanted)):
        first, second = (f"{end} {places[at]}" for end, at in zip(ends, absent[0], strict=True))
        needed = "each place with itself" if unlisted else "every pair of places, in both orders"
        raise InputError(
            f"{table.path} has no row for the {first} and the {second} ({len(absent):,} missing "
            f"in all). Give a row for {needed}."
        )
    labelled = pd.DataFrame(matrix, *(pd.Index(places, name=end) for end in ends))
    return labelled, {label: place for label, place in spelt.items() if label != place}


def places_of(table: Table, ends: Iterable[str], places: list[str]) -> dict[str, str]:
    """The place that each id stands for. A code may have lost or gained leading zeros."""
    known, bare = set(places), pd.Series(places, list(map(_without_zeros, places)))
    by_number = bare[~bare.index.duplicated(keep=False)].to_dict()
    found: dict[str, str] = {}
    for end in ends:
        labels = table.text(end)
        spellings: dict[str, str] = {}
        for label in labels.unique():
            place = label if label in known else by_number.get(_without_zeros(label))
            if place is None:
                hint = suggestion(label, places).replace("{", "{{").replace("}", "}}")
                complaint = f"'{{}}' is not one of the places. {hint} Or leave its rows out"
                table.require(labels != label, end, complaint)
            elif spellings.setdefault(place, label) != label:
                raise InputError(
                    f"{table.path} has both {spellings[place]} and {label} in the column "
                    f"'{end}', for the one place {place}. Write its id one way."
                )
        found |= {label: place for place, label in spellings.items()}
    return found


def _without_zeros(label: str) -> str:
    return re.sub(r"^0+(?=[0-9]+$)", "", label)
