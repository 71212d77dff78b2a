"""Open the tables that a run file names."""

import logging

from mpec.errors import InputError
from mpec.files.run_file import Run
from mpec.files.sections import InputTable, Reading
from mpec.files.tables import Table

log = logging.getLogger(__name__)

# How far a printed total may be from the sum of its rounded parts.
ROUNDING = 0.01


def open_table(run: Run, entry: Reading | str, *needs: str, is_paired: bool = False) -> Table:
    """`entry` is a path, or a section that has one. `Table` describes the rest."""
    how = InputTable(file=entry) if isinstance(entry, str) else entry
    table = Table(run.locate(str(how.file)), how=how, needs=needs, is_paired=is_paired)
    for reason, lines in table.left_out.items():
        log.info("Leaving out %d of the rows of %s: %s", len(lines), table.path.name, reason)
    return table


def open_units(run: Run, entry: Reading | str, *needs: str) -> Table:
    """A table in which every row counts, so that a row of totals would pass for one more."""
    table = open_table(run, entry, *needs)
    if table.doubt and not run.is_stored:
        # The total of a whole country exceeds the sum of an extract.
        weights = table.weights_of_totals(*table.names)
        _doubt(table, is_total=any(weight > 1 - ROUNDING for weight in weights))
    return table


def open_places(run: Run) -> Table:
    table = open_table(run, run.settings.places, "id")
    if table.doubt and not run.is_stored:
        _doubt(table, is_total=not _are_places(run, table))
    return table


def open_costs(run: Run, entry: Reading) -> Table:
    return open_table(run, entry, "origin", "destination", "cost", is_paired=True)


def _are_places(run: Run, table: Table) -> bool:
    """Whether the rows that are named as totals have costs, or are not the sum of the others."""
    if run.settings.costs:
        ids = table.text("id", may_be_empty=True)[table.totals.index]
        return bool(ids.isin(open_costs(run, run.settings.costs).text("origin")).all())
    return all(abs(weight - 1) > ROUNDING for weight in table.weights_of_totals("population"))


def _doubt(table: Table, is_total: bool) -> None:
    """The label alone proves nothing: a place or a category may have such a name."""
    if is_total:
        raise InputError(table.doubt)
    log.warning("%s", table.doubt)
