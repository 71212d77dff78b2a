"""What a model's `build(inputs)` is given: the data of a run.

`Inputs` remembers what the model has read. That is what a result folder keeps, and whatever else
the run file gives is refused, so that nothing in it is ignored.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.files.kept import Kept, storable
from mpec.files.reading.text import read_bytes
from mpec.files.reading.toml import read_toml
from mpec.files.run_file import Run, is_in_result, open_table, open_units
from mpec.files.settings import WorldSettings
from mpec.files.shipped import SHIPPED_MODELS
from mpec.files.tables import Table, csv_text, file_name
from mpec.study.first_step import FirstStep, PlaceEstimates
from mpec.study.likelihoods import RunLikelihoods
from mpec.study.matrices import Unlisted, read_matrix
from mpec.study.places import (
    ENDS,
    cost_matrix,
    open_places,
    place_numbers,
    read_costs,
    with_simulated_files,
)
from mpec.study.validation import RunValidation
from workpool import Pool

log = logging.getLogger(__name__)

REQUIRED: Any = object()
# The columns of `[places]` that the maps and the report read, whatever the model does.
PLACE_COLUMNS = ("id", "name", "lon", "lat", "population")
KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    dict: "a table",
}


class StoredInputs(NamedTuple):
    """Entries of the stored run file, and the files that they name, by path within `inputs/`."""

    entries: dict[str, Any]
    files: dict[str, str | bytes]


class Inputs:
    """A run's data, for its model to read. What is read through it is kept in the result folder.

    `data`, `cache` and `pool` are the user's, or None. They differ when the result is opened
    again, so let them decide nothing outside `kept`.

    Args:
        run: The run whose sections are read.
        cache: The folder in which distances are kept.
        pool: The workers that measure them.
        to_estimate: Whether the model is built to be estimated, so that it can refuse a size.
        costs: Costs to give in place of the run's: a matrix, or one number for all.

    Attributes:
        notes: Sentences for the reader of the result. A model may add its own.
        fitted: What `likelihoods` gave; None until it is called.
        validation: The tables of `[validation]`, once `read_validation` has read any.
        is_simulated: Whether the model has asked for the `truth`.
        first_steps: What `first_step` gave, by name.
    """

    def __init__(
        self,
        run: Run,
        cache: str | Path | None = None,
        pool: Pool | None = None,
        *,
        to_estimate: bool = False,
        costs: pd.DataFrame | float | None = None,
    ) -> None:
        self.notes: list[str] = []
        self.data, self.cache, self.pool, self.to_estimate = run.data, cache, pool, to_estimate
        self.fitted: RunLikelihoods | None = None
        self.validation: RunValidation | None = None
        self.is_simulated = False
        self.first_steps: dict[str, PlaceEstimates] = {}
        self._run, self._other_costs = run, costs
        # Each with the function that gives its digest under any options.
        self._kept: dict[str, tuple[Kept, Callable[[dict[str, Any]], str]]] = {}
        self._tables: dict[str, Table | None] = {}
        self._options: dict[str, Any] = {}
        self._defaults: dict[str, Any] = {}
        self._dropped: list[tuple[str, int, int, str]] = []
        self._place_columns: dict[str, pd.Series] = {}
        # What the model was given beside tables and options, by key, as JSON can hold it.
        self._read: dict[str, Any] = {}

    def places(
        self,
        numbers: Iterable[str] | str | None = None,
        *,
        text: Iterable[str] | str = (),
        optional: Iterable[str] | str = (),
        may_be_empty: bool = False,
        persons: Iterable[str] | str = (),
    ) -> pd.DataFrame:
        """Columns of `[places]`, indexed by id. A `population` is positive, and in persons.

        Args:
            numbers: Columns of numbers; by default all the others, with any `name` as text.
            text: Columns of text.
            optional: Further columns of numbers, which are read if the table has them.
            may_be_empty: Read an empty cell as missing, in place of refusing it.
            persons: Those of the columns that count people too, in the unit of `population`.
        """
        table, text = self._places, _names(text)
        if numbers is None:
            text += ["name"] if table.has("name") else []
            numbers = table.others("id", *text)
        columns = {
            name: table.text(name, may_be_empty=may_be_empty or name == "name") for name in text
        }
        for name in [*_names(numbers), *filter(table.has, _names(optional))]:
            columns[name] = place_numbers(self._run, table, name, may_be_empty, _names(persons))
        ids = pd.Index(self._ids(), name="id")
        found = pd.DataFrame({name: cells.set_axis(ids) for name, cells in columns.items()}, ids)
        for name, column in found.items():
            self._place_columns[name.casefold()] = column.copy()
            self._read[f"places.{name.casefold()}"] = column.tolist()
        return found

    def costs(self) -> pd.DataFrame:
        """The cost between every two places, from `[costs]` or from the maps of `[geography]`.

        Destinations are rows and origins columns, in the order of `[places]`, and then any
        `[world]`. The diagonal is 1, and `inf` is a route that is closed.
        """
        costs = self._costs
        self._read["costs"] = list(costs), hashlib.sha256(costs.to_numpy().tobytes()).hexdigest()
        return costs.copy()

    def world(self) -> WorldSettings | None:
        """The `id` and `population` of `[world]`, if the run has one."""
        if world := self._run.settings.world:
            self._read["world"] = world.model_dump(exclude_unset=True)
        return world

    def numeraire(self, default: str) -> str:
        """The place whose price is 1: `places.numeraire`, or else `default`."""
        places = self._run.settings.places
        place = default if places is None or places.numeraire is None else places.numeraire
        if places and place not in (known := self._ids(with_world=True)):
            raise InputError(
                f"{self._run.path}: The numeraire '{place}' is not a place. "
                f"{suggestion(place, known)}"
            )
        self._read["numeraire"] = place
        return place

    def likelihoods(self, predictions: Any, totals: Collection[str] | None = None) -> list[Any]:
        """A likelihood for each table under `[likelihood]`.

        They join the study's own in any case. Call this only to say what the tables may name,
        there and under `[validation]`.

        Args:
            predictions: The Pyomo model, whose Vars and Expressions a table may name as its
                `outcome`. Or else a mapping of names to such components or to rules `(m, *ids)`.
            totals: The outcomes that may be added up over places; by default all.
        """
        settings, self._offered = self._run.settings, (predictions, totals)
        places = self._ids() if settings.likelihood and settings.places else None
        with with_simulated_files(self._run) as ready:
            self.fitted = RunLikelihoods(ready, predictions, places, totals)
        self.note_once(*self.fitted.notes)
        return list(self.fitted.likelihoods)

    def read_validation(self) -> None:
        """Read any `[validation]`, after `likelihoods`. mpec calls it when the model is built."""
        if self._run.settings.validation is None:
            return
        predictions, totals = self._offered
        places = self.places((), optional="population") if self.has_places else None
        ids, population = (
            (None, None) if places is None else (self._ids(), places.get("population"))
        )
        with with_simulated_files(self._run) as ready:
            self.validation = RunValidation(ready, predictions, ids, totals, population)
        self.note_once(*self.validation.notes)

    @property
    def parameters(self) -> dict[str, float]:
        """The run's `[parameters]`, for a model whose form depends on them. mpec sets them."""
        self._read["parameters"] = self._run.settings.parameters
        return dict(self._run.settings.parameters)

    def truth(self) -> dict[str, float]:
        """The run's `[parameters]`, to simulate data from. The result sets them beside its own."""
        self.is_simulated = True
        return self.parameters

    @property
    def start(self) -> dict[str, float]:
        """The run's `estimation.start`, so that a model can refuse it before the maps are read."""
        return dict(self._run.settings.estimation.start)

    @property
    def has_places(self) -> bool:
        """Whether the run has `[places]`."""
        return self._run.settings.places is not None

    @property
    def has_costs(self) -> bool:
        """Whether the run has `[costs]` or `[geography]`."""
        return bool(self._run.settings.costs or self._run.settings.geography)

    def has(self, name: str, column: str | None = None) -> bool:
        """Whether `[tables]` has the table `name`, and that table has any `column` given."""
        return name in self._run.settings.tables and (not column or self._table(name).has(column))

    def has_option(self, name: str) -> bool:
        """Whether `[options]` has the entry `name`."""
        return name in self._run.settings.options

    def note_once(self, *notes: str) -> None:
        """Add those of these `notes` that the result does not have yet."""
        self.notes += [note for note in dict.fromkeys(notes) if note not in self.notes]

    def columns(self, name: str) -> list[str]:
        """The headers of the table `name`."""
        return self._table(name).names

    def path(self, name: str) -> Path:
        """The file of the table `name`, or of the `"places"`, for a message."""
        return (self._places if self._is_places(name) else self._table(name)).path

    def table(
        self,
        name: str,
        *,
        keys: Iterable[str] | str = (),
        text: Iterable[str] | str = (),
        numbers: Iterable[str] | str | None = None,
        may_be_empty: bool = False,
    ) -> pd.DataFrame:
        """Columns of the table `name`, indexed by line.

        Args:
            name: Its key under `[tables]`.
            keys: Columns of text that together tell the rows apart, and are never empty.
            text: Other columns of text.
            numbers: Columns of numbers; by default all the others.
            may_be_empty: Read an empty cell as missing, in place of refusing it.
        """
        keys, text = _names(keys), _names(text)
        numbers = None if numbers is None else _names(numbers)
        table = self._table(name, *keys, *text, *numbers or ())
        if numbers is None:
            numbers = table.others(*keys, *text)
        if keys:
            table.keys(*keys)
        columns = {column: table.text(column, may_be_empty=may_be_empty) for column in keys + text}
        columns = {column: cells.where(cells != "") for column, cells in columns.items()}
        for column in numbers:
            columns[column] = table.numbers(column, may_be_empty=may_be_empty)
        return pd.DataFrame(columns).rename_axis("line")

    def matrix(
        self,
        name: str,
        rows: str,
        columns: str,
        values: str,
        *,
        unlisted: Unlisted = None,
        positive: bool = False,
        diagonal: bool = True,
    ) -> pd.DataFrame:
        """A table of pairs of places as a matrix, with both axes in the order of `[places]`.

        An id that is no place is refused, unless it differs from just one only by leading zeros.

        Args:
            name: Its key under `[tables]`.
            rows: The column of ids that become the rows.
            columns: The column of ids that become the columns.
            values: The column of numbers, which must be finite and not negative.
            unlisted: What a pair with no row is; by default an error. With "zero", each place
                still needs a row with itself. With "missing" it is NaN, as an empty cell is then.
            positive: Refuse zero and allow `inf`, as for a distance or a cost.
            diagonal: False leaves the cells within a place unread, as NaN.
        """
        table, ids = self._table(name, rows, columns, values), self._ids()
        how: dict[str, Any] = {"unlisted": unlisted, "positive": positive, "diagonal": diagonal}
        matrix, respelt = read_matrix(table, ids, (rows, columns), values, **how)
        if respelt:
            pairs = listing((f"{label} as {place}" for label, place in respelt.items()), 2)
            self.note_once(f"In the table {name}, leading zeros are ignored to read {pairs}.")
        return matrix

    def option(self, name: str, default: Any = REQUIRED, *, formerly: Any = None) -> Any:
        """The entry `name` of `[options]`: of the kind of `default`, or required without one.

        `formerly` is its value in result folders from before the model had this option. Later
        folders then keep the value that they used.
        """
        given = self._run.settings.options
        if name in given:
            value = self._like(default, given[name], name)
        elif default is REQUIRED:
            raise InputError(f"{self._run.path}: the key 'options.{name}' is missing. Add it.")
        elif formerly is None:
            value = default
        else:
            value = self._defaults[name] = formerly if is_in_result(self._run.path) else default
        self._options[name] = value
        return deepcopy(value)

    def with_options(self, options: Mapping[str, Any]) -> "Inputs":
        """The same data under these `options` as well, for an experiment that needs no new result.

        The tables are not opened again. It has notes of its own, and nothing of it is stored.
        """
        other, settings = copy(self), self._run.settings
        entries = {"options": settings.options | dict(options)}
        other._run = replace(self._run, settings=settings.model_copy(update=entries))
        other._options = {k: x for k, x in self._options.items() if k not in options}
        other.notes, other._dropped, other._kept, other._defaults = [], [], {}, {}
        other.first_steps = {}
        return other

    def kept(
        self, name: str, compute: Callable[[], pd.DataFrame], *, ignoring: Iterable[str] | str = ()
    ) -> pd.DataFrame:
        """The table that `compute` gives, which the result stores as `name`.

        It is for one that is slow or needs outside data. A stored run reads it back, with the
        notes that computing it made, while its tables, its options, and the places and costs read
        so far are the same. Only the options that it is `ignoring`, on which it must not depend,
        may differ. An audit takes it as given.
        """
        if name not in self._kept:
            digest, ignored = self._digest(), _names(ignoring)
            kept = self._recalled(name, digest, ignored) or self._computed(name, compute, ignored)
            self._kept[name] = kept, digest
        return self._kept[name][0].table.copy()

    def first_step(
        self,
        step: FirstStep,
        read: Callable[[], tuple[Mapping[str, Any], pd.DataFrame]],
        *,
        ignoring: Iterable[str] | str = (),
    ) -> PlaceEstimates:
        """The estimates of a first `step` in each place, which the result keeps and audits.

        `read` gives each place's observations by id, and a table of facts by id. It is called only
        if the estimates are not at hand, as with `kept`, which describes `ignoring`.
        """

        def compute() -> pd.DataFrame:
            found = step.estimate(*read(), self.pool)
            self.notes += found.notes
            return found.rows

        rows = self.kept(step.name, compute, ignoring=ignoring)
        self.first_steps[step.name] = PlaceEstimates(step, rows)
        return self.first_steps[step.name]

    def require(self, name: str, good: pd.Series, column: str, complaint: str) -> None:
        """Refuse the first cell that is not `good` in a `column` of the table `name`.

        In the `complaint`, `{}` stands for the cell's text. `name` may also be `"places"`.
        """
        if self._is_places(name):
            ids = self._places.text("id")
            self._places.require(~ids.isin(good.index[~good]), column, complaint)
        else:
            self._table(name).require(good, column, complaint)

    def drop(self, name: str, rows: pd.DataFrame, unwanted: pd.Series, reason: str) -> pd.DataFrame:
        """The `rows` of the table `name` but the `unwanted`. The result reports the `reason`."""
        lines = rows.index[unwanted]
        if len(lines):
            if (entry := self._run.settings.tables.get(name)) and entry.matrix:
                lines = self._table(name).lines[lines]
            note, stretches = _left_out(name, lines, reason)
            self.notes.append(note)
            self._dropped += stretches
            if len(lines) == len(rows):
                raise InputError(f"{self._table(name).path} has no rows left. {self.notes[-1]}")
        return rows[~unwanted]

    @property
    def dropped(self) -> pd.DataFrame:
        """The stretches of lines that were left out of the tables, and why."""
        return pd.DataFrame(self._dropped, columns=["table", "first_line", "last_line", "reason"])

    def require_all_read(self, reader: str = "model") -> None:
        """Refuse whatever the run gives that its `reader` has not read."""
        settings, read = self._run.settings, self._read
        model = f"{self._run.path}: the {reader} {settings.model} does not read"
        for section, names in (("options", self._options), ("tables", self._tables)):
            if unread := [name for name in getattr(settings, section) if name not in names]:
                hint = f"{suggestion(unread[0], names)} If it is spelt right, it" if names else "It"
                raise InputError(
                    f"{model} '{section}.{unread[0]}'. {hint} has no effect in this run. Remove it."
                )
        places = settings.places
        parts = [
            ("[geography]", settings.geography, "costs"),
            ("[costs]", settings.costs, "costs"),
            ("[places]", places, "places"),
            ("[world]", settings.world, "world"),
            ("'places.numeraire'", places and places.numeraire, "numeraire"),
        ]
        for part, given, reader in parts:
            if given and reader not in read:
                raise InputError(
                    f"{model} {part}, which has no effect in this run. Remove it, or have the "
                    f"model call inputs.{reader}()."
                )
        known = [
            *PLACE_COLUMNS,
            *self._place_columns,
            *(("x", "y") if places and places.crs else ()),
        ]
        if places and (unread := [x for x in places.columns if x.casefold() not in known]):
            raise InputError(
                f"{model} 'places.columns.{unread[0]}'. {suggestion(unread[0], known)}"
            )

    def stored(self) -> StoredInputs:
        """The entries of a run file that stands alone, and the files that it names.

        It has tables in place of any maps and simulation.
        """
        entries, files = dict[str, Any](), dict[str, str | bytes]()
        if "world" in self._read:
            entries["world"] = self._read["world"]
        if "places" in self._read:
            entries["places"] = {"file": "places.csv"}
            if "numeraire" in self._read:
                entries["places"]["numeraire"] = self._read["numeraire"]
            columns = {column.name: column for column in self._place_columns.values()}
            places = pd.DataFrame(columns, pd.Index(self._read["places"], name="id"))
            files["places.csv"] = csv_text(places.reset_index())
        if "costs" in self._read:
            entries["costs"] = {"file": "costs.csv"}
            pairs = pd.MultiIndex.from_product([self._costs.index] * 2, names=ENDS)
            costs = pd.DataFrame({"cost": self._costs.to_numpy().T.ravel()}, pairs)
            files["costs.csv"] = csv_text(costs.reset_index())
        for tables in filter(None, (self.fitted, self.validation)):
            entries, files = entries | tables.entries, {**files, **tables.files}
        for name in self._tables:
            table = self._table(name)
            path = f"tables/{file_name(name)}{table.suffix}"
            entry = self._run.settings.tables[name].model_dump(exclude_defaults=True)
            entries.setdefault("tables", {})[name] = entry | {"file": path}
            files[path] = table.content
        if options := self._run.settings.options | self._defaults:
            entries["options"] = options
        for kept in self._kept_as_stored():
            files |= kept.files()
        return StoredInputs(entries, files)

    def are_given_by(self, run: Run) -> bool:
        """Whether another `run`, such as the stored one, gives all that has been read from this."""
        other, read = Inputs(run), self._read
        if "places" in read:
            columns = {str(x.name): x.dtype.kind == "f" for x in self._place_columns.values()}
            text = [name for name, is_number in columns.items() if not is_number]
            other.places(filter(columns.get, columns), text=text, may_be_empty=True)
        if "numeraire" in read:
            other.numeraire(read["numeraire"])
        for name, reader in {"costs": other.costs, "world": other.world}.items():
            if name in read:
                reader()
        if self.fitted:
            other.likelihoods(*self._offered)
            other.read_validation()
        tables = ((each, other._table(name)) for name, each in self._tables.items() if each)
        kept = ((x, Kept.find(run.path.parent, x.name, x.digest)) for x in self._kept_as_stored())
        return (
            self.parameters == other.parameters
            and _as_text(read) == _as_text(other._read)
            and all(x.names == y.names and x.lines.equals(y.lines) for x, y in tables)
            and all(found and found.table.equals(each.table) for each, found in kept)
        )

    @cached_property
    def _places(self) -> Table:
        with with_simulated_files(self._run) as ready:
            return open_places(ready)

    def _is_places(self, name: str) -> bool:
        return name == "places" and self.has_places and name not in self._run.settings.tables

    def _ids(self, with_world: bool = False) -> list[str]:
        ids = self._read["places"] = list(self._places.keys("id"))
        world = self._run.settings.world
        if with_world and world and world.id in ids:
            raise InputError(
                f"{self._run.path}: The place {world.id} is listed twice, as it is the world's id "
                "too. Give each its own id."
            )
        return [*ids, world.id] if with_world and world else list(ids)

    @cached_property
    def _costs(self) -> pd.DataFrame:
        run, settings = self._run, self._run.settings
        if not self.has_costs:
            raise InputError(
                f"{run.path}: the model reads costs, so it needs either [costs] or [geography]. "
                "Add one."
            )
        if settings.origins or settings.destinations:
            raise InputError(
                f"{run.path}: a model needs the cost between every two places. Remove [origins] "
                "and [destinations], which are for `mpec costs`."
            )
        if settings.geography and not settings.geography.priced:
            raise InputError(
                f"{run.path}: the model needs costs, but the modes give only distances. "
                "Give each mode a variable_cost, or add [geography.mode_choice]."
            )
        places = self._ids(with_world=True) if settings.places else None
        costs = self._other_costs
        if settings.costs:
            with with_simulated_files(run) as ready:
                given = read_costs(ready, settings.costs, places)
            places, costs = list(given), given if costs is None else costs
        elif costs is None:
            from mpec.study.costs import measure_costs  # It loads the map libraries.

            costs = measure_costs(run, self.cache, self.pool).costs
        assert places is not None
        return cost_matrix(costs, places)

    def _kept_as_stored(self) -> list[Kept]:
        options = self._run.settings.options | self._defaults
        return [replace(kept, digest=digest(options)) for kept, digest in self._kept.values()]

    def _digest(self) -> Callable[[dict[str, Any]], str]:
        settings = self._run.settings
        with with_simulated_files(self._run) as ready:
            tables = {
                name: (
                    each.columns,
                    hashlib.sha256(read_bytes(ready.locate(each.file))).hexdigest(),
                    *filter(None, [each.options()]),
                )
                for name, each in settings.tables.items()
            }
        return partial(_digest_of, tables, dict(self._read))

    def _computed(self, name: str, compute: Callable[[], pd.DataFrame], ignored: list[str]) -> Kept:
        notes, dropped, read = len(self.notes), len(self._dropped), set(self._read)
        earlier, self._options = self._options, {}
        try:
            table = storable(name, compute())
        finally:
            own, self._options = self._options, earlier | self._options
        if both := [option for option in ignored if option in own]:
            raise ModelError(
                f"The kept table '{name}' reads the option {listing(both)}, so it cannot ignore "
                "it. Take that out of `ignoring`."
            )
        if unseen := self._read.keys() - read:
            raise ModelError(
                f"The kept table '{name}' is the first to read {listing(sorted(unseen))}, so a "
                "change there would go unnoticed. Read that before calling inputs.kept."
            )
        return Kept(name, "", table, self.notes[notes:], self._dropped[dropped:])

    def _recalled(
        self, name: str, digest: Callable[[dict[str, Any]], str], ignored: list[str]
    ) -> Kept | None:
        path = self._run.path
        needed = {key: x for key, x in self._run.settings.options.items() if key not in ignored}
        stored = read_toml(path).get("options", {}) if ignored and path.is_file() else {}
        options = needed | {key: stored[key] for key in ignored if key in stored}
        if kept := Kept.find(path.parent, name, digest(options)):
            self.notes += [note for note in kept.notes if note not in self.notes]
            self._dropped += [rows for rows in kept.dropped if rows not in self._dropped]
            # The run that stored it read all of these, and the next folder needs them too.
            self._options = needed | self._options
            self._tables = dict.fromkeys(self._run.settings.tables) | self._tables
        return kept

    def _table(self, name: str, *needs: str) -> Table:
        given = self._run.settings.tables
        if name not in given:
            others = f" It names only {', '.join(given)}." if given else ""
            raise InputError(
                f"{self._run.path}: the model reads the table '{name}'.{others} Add "
                f'{name} = "FILE.csv" under [tables].'
            )
        table = self._tables[name] = self._tables.get(name) or self._opened(name, *needs)
        return table

    def _opened(self, name: str, *needs: str) -> Table:
        # A user's own code may expect a row of totals, so there it is only pointed out.
        is_own = self._run.settings.model not in SHIPPED_MODELS
        opened = open_table if is_own else open_units
        with with_simulated_files(self._run) as ready:
            table = opened(ready, self._run.settings.tables[name], *needs)
        if doubt := table.doubt:
            if is_own:
                log.warning("%s", doubt)
            self.notes.append(doubt.replace(str(table.path), f"The table {name}", 1))
        for reason, lines in table.left_out.items():
            note, stretches = _left_out(name, lines, reason)
            if note not in self.notes:  # A kept table may have brought it already.
                self.notes.append(note)
                self._dropped += stretches
        return table

    def _like(self, default: Any, value: Any, name: str) -> Any:
        if isinstance(default, list | tuple):
            items = value if isinstance(value, list) else [value]
            return [self._like(default[0], item, name) for item in items] if default else items
        kind = type(default)
        if kind is float and type(value) is int:
            return float(value)
        if kind in KINDS and type(value) is not kind:
            raise InputError(
                f"{self._run.path}: 'options.{name}' has {value!r}, which should be {KINDS[kind]}."
            )
        return value


def _left_out(name: str, lines: Any, reason: str) -> tuple[str, list[tuple[str, int, int, str]]]:
    """A note, and the first and last line of each stretch."""
    distinct = np.unique(lines)
    stretches = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    note = f"Left out {len(lines):,} of the rows of {name}: {reason}."
    return note, [(name, each[0], each[-1], reason) for each in stretches]


def _digest_of(tables: dict[str, Any], read: dict[str, Any], options: dict[str, Any]) -> str:
    return hashlib.sha256(_as_text([tables, options, *filter(None, [read])]).encode()).hexdigest()


def _as_text(entries: Any) -> str:
    return json.dumps(entries, sort_keys=True, default=str)


def _names(given: Iterable[str] | str) -> list[str]:
    return [given] if isinstance(given, str) else list(given)
