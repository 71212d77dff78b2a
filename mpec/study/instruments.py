"""The `[instruments]` of a run file, for any model: a residual by name, and its table."""

from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.dimensions import level_order
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, counted, suggestion
from mpec.estimation.instruments import CONSTANT, Instruments
from mpec.estimation.likelihoods import cells
from mpec.files.run_file import Run, open_units
from mpec.study.places import with_simulated_files


class RunInstruments:
    """The section `[instruments.NAME]` of a `run`, as `wanted`, with its `table`."""

    def __init__(self, run: Run, name: str) -> None:
        self.name, self.wanted = name, run.settings.instruments[name]
        with with_simulated_files(run) as ready:
            self.table = open_units(ready, self.wanted, *self.wanted.keys)

    def of(self, pyomo: Any) -> Instruments:
        """The instruments of the residual in this Pyomo model."""
        wanted, table = self.wanted, self.table
        residual = self._residual(pyomo)
        keys = self._keys(residual)

        def labels(column: str) -> pd.Series:
            return table.text(column).set_axis(keys)

        def numbers(column: str) -> pd.Series:
            if column == CONSTANT and not table.has(column):
                return pd.Series(1.0, keys)
            values = table.numbers(column)
            table.require(np.isfinite(values), column, "it is {}, but must be finite")
            return values.set_axis(keys).rename(column)

        effects = [pd.Series(1, keys) if x == CONSTANT else labels(x) for x in wanted.absorb]
        columns = pd.DataFrame({column: numbers(column) for column in self._columns()})
        source = Instruments(
            _logarithm(residual.name) if wanted.in_logs else residual,
            columns,
            absorb=effects,
            clusters=list(map(labels, wanted.clusters)),
            coordinates=list(map(numbers, wanted.coordinates or ())),
            cutoff_km=wanted.cutoff_km,
            name=self.name,
        )
        if absent := [key for key in residual if key not in keys]:
            source.notes.append(
                f"The instruments of '{self.name}' have no row for {counted(len(absent), 'member')}"
                f" of {residual.name}, left out of its moments: {cells(pd.Index(absent))}."
            )
        return source

    def _residual(self, pyomo: Any) -> Any:
        families = pyomo.component_objects((pyo.Var, pyo.Expression))
        known = {each.name: each for each in families if each.is_indexed()}
        name, where = self.wanted.residual, f"in instruments.{self.name},"
        if name not in known:
            raise InputError(
                f"{where} the residual '{name}' is no indexed Var or Expression of the model. "
                f"{suggestion(name, known)}"
            )
        if (indices := known[name].dim()) != len(self.wanted.keys):
            raise InputError(
                f"{where} the residual '{name}' has {counted(indices, 'key')}. Under `keys`, name "
                "the table's column for each, in the model's order."
            )
        return known[name]

    def _keys(self, residual: Any) -> pd.Index:
        """The model's own key for each row, which may be a number where the table has text."""
        names = [self.wanted.keys[n] for n in level_order(residual, self.wanted.keys)]
        known = {index_text(key): key for key in residual}
        texts = pd.Series(list(map(index_text, self.table.keys(*names))), self.table.lines.index)
        if not (is_known := texts.isin(known)).all():
            first = texts[~is_known].iloc[0]
            complaint = (
                f"the model has no {residual.name}[{first}]. {suggestion(first, known)} Correct "
                "the row, or leave it out with `without`"
            )
            self.table.require(is_known, names[0], complaint.replace("{", "{{").replace("}", "}}"))
        return pd.Index([known[text] for text in texts]).set_names(names)

    def _columns(self) -> list[str]:
        """A name with a * stands for all the columns that match it and have no other role."""
        wanted, found = self.wanted, []
        roles = (*wanted.keys, *wanted.absorb, *wanted.clusters, *(wanted.coordinates or ()))
        free = [x for x in self.table.names if x.casefold() not in map(str.casefold, roles)]
        for name in wanted.instruments:
            matches = [
                x for x in free if "*" in name and fnmatchcase(x.casefold(), name.casefold())
            ]
            found += matches or [name]
        return list(dict.fromkeys(found))


def _logarithm(name: str) -> Callable[..., Any]:
    # By name, as a worker has its own copy of the model.
    return lambda m, *key: pyo.log(m.find_component(name)[key if len(key) > 1 else key[0]])
