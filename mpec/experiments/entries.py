"""The entries of a change that is given as a Series or a DataFrame, matched to members by label.

A *tidy* table has a column for each index, and one of values. A *wide* one has the labels of one
index for its headers. A level or column that has a set's name stands for that set, and the others
stand for the remaining sets in order. Labels are compared as text, so "2010" is the year 2010.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mpec.equilibrium.dimensions import Dimensions, label_text
from mpec.equilibrium.names import flatten, index_text
from mpec.errors import InputError, counted, listing, suggestion


def entries_of(given: Any, pyomo: Any) -> dict[str, Any]:
    """The values of a change's `set`, `scale` or `add` by name, with its tables spelt out."""
    if isinstance(given, pd.DataFrame):
        given = _by_header(given, pyomo)
    elif isinstance(given, pd.Series) and _is_of_its_family(given, pyomo):
        given = {given.name: given}
    if not isinstance(given, Mapping):
        return flatten(given, "changes")
    spelt = dict(given)
    for name, table in given.items():
        is_series = isinstance(table, pd.Series) and not table.empty
        if isinstance(table, pd.DataFrame) or (is_series and family_named(name, pyomo) is not None):
            spelt[name] = Family(name, pyomo).entries(table)
    return flatten(spelt, "changes")


def family_named(name: Any, pyomo: Any) -> Any:
    """The indexed Var or Param of this name; None if there is none."""
    families = (each for each in pyomo.component_objects() if each.name == name)
    return next((x for x in families if x.ctype.__name__ in ("Var", "Param") and x.dim()), None)


class Family:
    """The indexed Var or Param `name` of a Pyomo model, to which tables are matched."""

    def __init__(self, name: str, pyomo: Any) -> None:
        if (family := family_named(name, pyomo)) is None:
            known = [x.name for x in pyomo.component_objects() if family_named(x.name, pyomo)]
            raise InputError(
                f"A table is given for '{name}', but the model has no indexed parameter or "
                f"variable of that name. {suggestion(str(name), known)}"
            )
        self._name, (self._dimensions, keys) = name, Dimensions.of(family)
        self._of_values = ("value", name.casefold())
        self._ids = {tuple(map(label_text, key)): index_text(key) for key in keys}
        self._labels = [dict.fromkeys(labels) for labels in zip(*self._ids, strict=True)]

    def is_wide(self, headers: Sequence[Any]) -> bool:
        """Whether any of the `headers` is a label, and some index has no column named for it."""
        free = [label_text(each) for each in headers if self._position(each) is None]
        if len(self._dimensions) == 1 or len(headers) - len(free) >= len(self._dimensions):
            return False
        return any(each in labels for each in free for labels in self._labels)

    def key_columns(self, headers: Sequence[Any]) -> list[Any]:
        """Those of a file's `headers` that hold labels. In a wide table they come first."""
        if self.is_wide(headers):
            keys = list(headers[: len(self._dimensions) - 1])
            if self.is_wide(keys):
                raise self._error(f"has no column of labels before '{keys[-1]}'. Add one")
            return keys
        values = [each for each in headers if self._position(each) is None]
        keys = [each for each in headers if each not in values[-1:]]
        if not (values and keys) or (len(values) > 1 and len(keys) != len(self._dimensions)):
            raise self._error(
                f"has the columns {listing(map(str, headers), 6)}. Give it a column for each of "
                f"{listing(self._dimensions)}, and one of values; or else the labels of "
                f"{self._dimensions[-1]} as its headers"
            )
        if len(keys) < len(self._dimensions) and str(values[-1]).casefold() not in self._of_values:
            # A misspelt label would otherwise spread one place's change over all of them.
            at = max(set(range(len(self._dimensions))) - set(map(self._position, keys)))
            other, hint = self._dimensions[at], suggestion(str(values[-1]), self._labels[at])
            raise self._error(
                f"has the header '{values[-1]}', which is not in {other}. {hint} If its numbers "
                f"hold for every {other}, call it 'value'"
            )
        return keys

    def entries(self, table: pd.Series | pd.DataFrame) -> dict[str, Any]:
        """The values of a `table` by the id of their member."""
        series = table if isinstance(table, pd.Series) else self._stacked(table)
        if series.empty:
            raise self._error("is empty. Give it a row for each member that changes")
        index, width = series.index, len(self._dimensions)
        if index.nlevels == 1 and all(isinstance(each, tuple) for each in index):
            index = pd.MultiIndex.from_tuples(index)
        levels = [list(map(label_text, index.get_level_values(n))) for n in range(index.nlevels)]
        rows = list(zip(*levels, strict=True))
        if (twice := pd.Index(rows, tupleize_cols=False).duplicated()).any():
            raise self._error(f"has [{index_text(rows[twice.argmax()])}] twice. Keep one")
        if (absent := series.isna().to_numpy()).any():
            raise self._error(
                f"has no value at [{index_text(rows[absent.argmax()])}]. Fill it in, or leave out "
                "what does not change"
            )
        values = dict(zip(rows, series.tolist(), strict=True))
        # The name of a set that indexes both ends of a matrix does not say which end is meant.
        positions = [
            None if self._position(f"{name}_2") else self._position(name) for name in index.names
        ]
        if width > 1 and positions == [None] and set(levels[0]) <= set(self._ids.values()):
            return {id_: value for (id_,), value in values.items()}
        if len(levels) > width or (len(levels) < width and None in positions):
            raise self._error(
                f"has {counted(len(levels), 'level')} of labels, but '{self._name}' is by "
                f"{listing(self._dimensions)}. Give one for each, or name them after their sets"
            )
        return self._matched(values, self._completed(positions), levels)

    def _matched(
        self, values: dict[tuple[str, ...], Any], positions: list[int], levels: list[list[str]]
    ) -> dict[str, Any]:
        """A table by only some of the sets holds for every member of the others."""
        for position, labels in zip(positions, levels, strict=True):
            self._require_known(labels, position)
        rows = {id_: tuple(key[n] for n in positions) for key, id_ in self._ids.items()}
        if unknown := values.keys() - rows.values():
            raise self._error(f"has [{index_text(min(unknown))}], which is no member. Leave it out")
        return {id_: values[row] for id_, row in rows.items() if row in values}

    def _require_known(self, labels: list[str], position: int) -> None:
        known, dimension = self._labels[position], self._dimensions[position]
        if (odd := next((each for each in labels if each not in known), None)) is None:
            return
        hint = suggestion(odd, known).rstrip(".")
        for other, own in zip(self._dimensions, self._labels, strict=True):
            if own.keys() >= set(labels):
                hint = (
                    f"It seems to be transposed, as those labels are of {other}. Put them in the "
                    f"order {', '.join(self._dimensions)}, or name them after their sets"
                )
        raise self._error(f"has '{odd}', which is not in {dimension}. {hint}")

    def _stacked(self, table: pd.DataFrame) -> pd.Series:
        headers, width = list(table.columns), len(self._dimensions)
        if table.columns.has_duplicates:
            twice = table.columns[table.columns.duplicated()][0]
            raise self._error(f"has the column '{index_text(twice)}' twice. Keep one")
        named = [each for each in headers if self._position(each) is not None]
        has_index = any(table.index.names) or table.index.nlevels > 1
        if len(headers) == 1 and table.index.nlevels == width:
            return table.iloc[:, 0]
        if table.columns.nlevels > 1 or self.is_wide(headers):
            table = table.set_index(named, append=has_index) if named else table
            return table.stack(list(range(table.columns.nlevels)), future_stack=True)
        table = table.reset_index() if has_index else table
        return table.set_index(self.key_columns(list(table.columns))).iloc[:, 0]

    def _position(self, name: Any) -> int | None:
        """Of the set with this name, in any case if that leaves no doubt."""
        if name in self._dimensions:
            return self._dimensions.index(name)
        folded = [each.casefold() for each in self._dimensions]
        return folded.index(text) if (text := str(name).casefold()) in folded else None

    def _completed(self, positions: list[int | None]) -> list[int]:
        taken = [x if positions.count(x) == 1 else None for x in positions]
        free = (n for n in range(len(self._dimensions)) if n not in taken)
        return [next(free) if each is None else each for each in taken]

    def _error(self, complaint: str) -> InputError:
        ending = "" if complaint.endswith("?") else "."
        return InputError(f"The table for '{self._name}' {complaint}{ending}")


def _by_header(table: pd.DataFrame, pyomo: Any) -> dict[str, pd.DataFrame]:
    """A tidy table whose columns of values have the names of their families."""
    names = [name for name in table if family_named(name, pyomo) is not None]
    if not names:
        raise InputError(
            'No column of the table names a parameter. Say what it changes, as in {"cost": table}.'
        )
    return {name: table[[*table.columns.drop(names), name]] for name in names}


def _is_of_its_family(series: pd.Series, pyomo: Any) -> bool:
    """As `solution["cost"]` is. Any other Series is by the names of parameters."""
    if family_named(series.name, pyomo) is None:
        return False
    starts = {each.name.partition(".")[0] for each in pyomo.component_objects()}
    return not all(str(each).partition(".")[0] in starts for each in series.index)
