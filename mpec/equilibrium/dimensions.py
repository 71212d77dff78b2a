"""The indices of a family, such as period and region, and tidy tables with a column for each.

A *dimension* is one index, named after its Pyomo set. A *key* is a member's label in each, and its
*id* is those labels joined by commas. An id is never split again, since a label may hold a comma.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.names import index_text
from mpec.errors import InputError, ModelError, suggestion

# The name of a dimension that no set names: of a family's only one, or of several.
ID, INDEX = "id", "index"
# A set of one of these names counts time.
TIME = re.compile(r"(.*_)?(time|period|decade|year|quarter|month|week|day|date)s?", re.IGNORECASE)
# Fewer numbers than this are more likely kinds, such as sectors, than periods.
LEAST_UNNAMED_PERIODS = 5
# What an experiment adds to an outcome's name, in the columns of its table.
SUFFIXES = ("_pct", "_baseline", "", "_pct_lower", "_pct_upper")


class Dimensions(NamedTuple):
    """The `names` of a family's indices, and the `keys` of its members."""

    names: tuple[str, ...]
    keys: list[tuple[Any, ...]]

    @classmethod
    def of(cls, family: Any, pyomo: Any = None) -> Self:
        """Those of an indexed component. A dict takes the names of the sets in `pyomo` that fit."""
        keys = [tuple(map(_plain, key)) for key in _keys(family)]
        if len(set(map(len, keys))) != 1:
            keys = [(index_text(key),) for key in keys]
        return cls(names_of(family, pyomo), keys)

    @property
    def ids(self) -> list[str]:
        return list(map(index_text, self.keys))


def names_of(family: Any, pyomo: Any = None) -> tuple[str, ...]:
    """The `names` alone of a family's `Dimensions`."""
    # Where a Set fixes the length of its keys, the first speaks for all.
    is_even = hasattr(family, "index_set") and type(family.index_set().dimen) is int
    given = _keys(islice(family, 1) if is_even else family)
    if len(widths := set(map(len, given))) != 1:
        return (ID,)
    (width,) = widths
    if hasattr(family, "index_set"):
        names = _set_names(family.index_set())
    else:
        names = [_set_with(set(labels), pyomo) for labels in zip(*given, strict=True)]
    if len(names) != width:
        names = [""] * width
    unnamed = [ID] if width == 1 else [f"{INDEX}_{n + 1}" for n in range(width)]
    return _distinct([a or b for a, b in zip(names, unnamed, strict=True)])


def _keys(family: Any) -> list[tuple[Any, ...]]:
    return [key if isinstance(key, tuple) else (key,) for key in family if key is not None]


class Layout(dict[str, Dimensions]):
    """The dimensions of each outcome in a table by id, which keeps this among its `attrs`."""

    @classmethod
    def of(cls, families: Mapping[str, Any], pyomo: Any) -> Self:
        layout = cls({name: Dimensions.of(family, pyomo) for name, family in families.items()})
        for name, dimensions in layout.items():
            if (ids := pd.Index(dimensions.ids)).has_duplicates:
                raise ModelError(
                    f"Two members of '{name}' have the id '{ids[ids.duplicated()][0]}' once their "
                    "labels are joined by commas. Change one of the labels."
                )
        return layout

    def __deepcopy__(self, memo: Any) -> Self:
        """pandas copies `attrs` at every step, and a layout is large and never changes."""
        return self

    def describing(self, table: pd.DataFrame) -> pd.DataFrame:
        """The same `table`, which `tidy` can now take apart."""
        table.attrs["layout"] = self
        return table

    def groups(self) -> list[list[str]]:
        """The outcomes with the same dimensions, unless one table by id serves them all."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for name, dimensions in self.items():
            if dimensions.keys:
                groups.setdefault(dimensions.names, []).append(name)
        firsts = [self[names[0]] for names in groups.values()]
        if all(len(each.names) == 1 and not _names_time(each.names[0]) for each in firsts):
            ids = [set(each.ids) for each in firsts]
            if not ids or set.intersection(*ids):
                return []
        return list(groups.values())


class ByPlace:
    """A result whose `places` hold its indexed outcomes by id."""

    places: pd.DataFrame

    def tidy(self, name: str, *others: str) -> pd.DataFrame:
        """The part of `places` on the outcome `name` and any `others`, with a column per index."""
        return tidy(self.places, [name, *others]).reset_index()


def tidy(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The outcomes `names` of a table by id, with an index level for each dimension in its place.

    They are in the table's columns, or else in its level `name`.
    """
    layout = table.attrs.get("layout", {})
    for name in names:
        if name not in layout:
            raise InputError(f"There is no indexed outcome '{name}'. {suggestion(name, layout)}")
    dimensions = shared_dimensions({name: layout[name].names for name in names})
    key_of = {index_text(key): key for name in names for key in layout[name].keys}
    levels = table.index.to_frame(index=False)
    if list(levels)[:2] == [ID, "name"]:
        rows, columns = levels["name"].isin(names), list(table)
    else:
        rows = levels.iloc[:, -1].isin(key_of)
        columns = [name + end for name in names for end in SUFFIXES if name + end in table]
    levels, at = levels[rows], list(levels).index(ID)
    keys = pd.DataFrame([key_of[each] for each in levels[ID]], levels.index, list(dimensions))
    keys = pd.concat([levels.iloc[:, :at], keys, levels.iloc[:, at + 1 :]], axis=1)
    return indexed(table.loc[rows.to_numpy(), columns], keys)


def tidy_tables(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A `tidy` table for each group of outcomes, by a name such as `by_period_region`."""
    layout = table.attrs.get("layout", Layout())
    groups = [] if table.empty else layout.groups()
    stems = (re.sub(r"\W", "_", "_".join(["by", *layout[names[0]].names])) for names in groups)
    return dict(zip(_distinct(stems), (tidy(table, names) for names in groups), strict=True))


def shared_dimensions(by_family: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    """The names of the dimensions that all of these families must have."""
    (first, own), *others = by_family.items()
    for name, dimensions in others:
        if dimensions != own:
            raise InputError(
                f"'{first}' is by {', '.join(own)}, but '{name}' is by {', '.join(dimensions)}. "
                "Ask for a table of each."
            )
    return own


def indexed(values: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """The `values` by their `keys`, row for row. Numbers are sorted, and text keeps its order."""
    names = _distinct([*values, *keys])[values.shape[1] :]
    levels = [_periods_as_numbers(column) for _, column in keys.items()]
    ranks = [pd.factorize(level, sort=level.dtype.kind in "if")[0] for level in levels]
    table = pd.DataFrame(values.to_numpy(), columns=values.columns)
    table = table.set_index([pd.Index(x, name=name) for x, name in zip(levels, names, strict=True)])
    return table.iloc[np.lexsort(ranks[::-1])]


def time_of(index: pd.Index) -> str | None:
    """The level that counts time: one that is named so, or else the only one of many numbers."""
    levels = {str(name): index.unique(name) for name in index.names}
    numeric = [name for name, level in levels.items() if level.dtype.kind in "if"]
    # T may as well stand for towns.
    named = [x for x in levels if TIME.fullmatch(x) or (x in numeric and _names_time(x))]
    if not named and len(levels) > len(numeric) == 1:
        named = [name for name in numeric if len(levels[name]) >= LEAST_UNNAMED_PERIODS]
    return named[0] if named else None


def level_order(family: Any, levels: Sequence[Any]) -> list[int]:
    """For each index of a `family`, which of the `levels` of a table stands for it.

    One that has a set's name stands for that set, and the others for the remaining sets in order.
    """
    is_family = hasattr(family, "index_set") and family.dim() == len(levels)
    sets = [name.casefold() for name in Dimensions.of(family).names] if is_family else []
    if len(sets) != len(levels):
        return list(range(len(levels)))
    folded = [str(name).casefold() for name in levels]
    # The name of a set that indexes both ends of a matrix does not say which end is meant.
    named = {x: folded.index(x) for x in sets if x in folded and f"{x}_2" not in sets}
    others = (level for level in range(len(levels)) if level not in named.values())
    return [named[name] if name in named else next(others) for name in sets]


def in_order_of(family: Any, table: Any) -> Any:
    """A Series or a DataFrame with its levels in `level_order`. Anything else stays as it is."""
    if not (isinstance(table, pd.Series | pd.DataFrame) and table.index.nlevels > 1):
        return table
    return table.reorder_levels(level_order(family, table.index.names))


def label_text(label: Any) -> str:
    """A label as it is compared. Whole numbers become 2010.0 in a column with any other float."""
    text = str(label)
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", text) if ".0" in text else text


def _names_time(name: str) -> bool:
    return name in ("t", "T") or bool(TIME.fullmatch(name))


def _periods_as_numbers(labels: pd.Series) -> pd.Series:
    """Years that were read from a table are text."""
    if labels.dtype.kind in "if" or not _names_time(str(labels.name)):
        return labels
    are_whole = labels.astype(str).str.fullmatch(r"0|-?[1-9][0-9]{0,14}").all()
    return labels.astype("int64") if are_whole else labels


def _plain(label: Any) -> int | float | str:
    if isinstance(label, Real) and not isinstance(label, bool):
        number = int(label) if isinstance(label, Integral) else float(label)
        if str(number) == str(label):
            return number
    return str(label)


def _set_names(index_set: Any) -> list[str]:
    """A name for each dimension; empty where its set is not a component of the model."""
    names = []
    for each in index_set.subsets(expand_all_set_operators=False):
        width = each.dimen if isinstance(each.dimen, int) else 1
        name = "" if each.parent_block() is None else each.parent_component().local_name
        if each.parent_block() is not None and each.parent_block().component(name) is None:
            name = ""
        if width == 1:
            names.append(name)
        elif each.domain is not each and len(within := _set_names(each.domain)) == width:
            names += within
        else:
            names += [name and f"{name}_{n + 1}" for n in range(width)]
    return names


def _set_with(labels: set[Any], pyomo: Any) -> str:
    sets = () if pyomo is None else pyomo.component_objects((pyo.Set, pyo.RangeSet))
    finite = (each for each in sets if not each.is_indexed() and each.isfinite())
    return next((x.local_name for x in finite if len(x) == len(labels) and set(x) == labels), "")


def _distinct(names: Iterable[Any]) -> tuple[str, ...]:
    """A name that comes again is numbered, even in another case, which tables do not tell apart."""
    found: dict[str, str] = {}
    for name in map(str, names):
        unused, count = name, 1
        while unused.casefold() in found:
            count += 1
            unused = f"{name}_{count}"
        found[unused.casefold()] = unused
    return tuple(found.values())
