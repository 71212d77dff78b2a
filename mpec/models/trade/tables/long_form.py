"""Accounts from long tables: `trade`, `input_output` and `production`."""

from functools import cached_property

import numpy as np

import mpec
from mpec.arrays import Flags, Floats
from mpec.files.reading.cells import advice
from mpec.models.trade.layout import ratio
from mpec.models.trade.tables.accounts import Accounts
from mpec.models.trade.tables.grid import Grid

USES = ("intermediate", "final", "inventories")
# How far a buyer's shares may be from adding up to 1, for rounding.
SHARES_ADD_UP = 0.01


class LongForm:
    """The tables whose names begin with `prefix`. `abroad` is a partner with no data of its own."""

    def __init__(self, inputs: mpec.Inputs, prefix: str = "", abroad: str | None = None) -> None:
        self._inputs, self._prefix = inputs, prefix
        self.trade = trade = Grid(inputs, f"{prefix}trade", ["importer", "exporter"], ["sector"])
        self.regions = trade.regions("importer", "exporter", abroad=abroad)
        self.years = trade.years
        self._own: Flags = np.array([region != abroad for region in self.regions])
        self._needed = not inputs.option("absent_is_zero", False)
        self._values = ["value"] if trade.has("value") else list(filter(trade.has, USES))
        self.in_shares = not self._values and trade.has("share")
        self.source = str(inputs.path(trade.name))
        similar = [name for name in inputs.columns(trade.name) if "tariff" in name.casefold()]
        if similar and not trade.has("tariff"):
            inputs.notes.append(
                f"The table {trade.name} has no column 'tariff', so the baseline has no tariffs. "
                "If it should, " + advice(f'columns = {{ tariff = "{similar[0]}" }}') + "."
            )

    @cached_property
    def sectors(self) -> list[str]:
        return self.trade.members("sector") if "sector" in self.trade.keys else []

    def accounts(self, year: str | None) -> Accounts:
        if not self.sectors:
            raise self.trade.error("there is no column 'sector'. Add it")
        tariff = self.tariff("tariff", year) if self.trade.has("tariff") else np.zeros(1)
        if self.in_shares:
            flows = self.shares(year) / (1 + tariff)
        else:
            flows = np.sum([self._routes(name, year) for name in self._values or ["value"]], axis=0)
        tariff = np.broadcast_to(tariff, flows.shape)
        axes = {"region": self.regions, "input": self.sectors, "sector": self.sectors}
        needed = self._own[:, None, None] & self._needed
        inputs = self._input_output.array("value", year, axes, needed=needed)
        bought, used = inputs.sum(axis=1), inputs.sum(axis=2)

        value_added, final_demand = (
            self._produced(x, year) for x in ("value_added", "final_demand")
        )
        if value_added is None and (output := self._produced("gross_output", year)) is not None:
            value_added = output - bought
        if self.in_shares and (value_added is None or final_demand is None):
            raise self.trade.error(
                "trade is in shares, so value added and final demand cannot be its remainders. "
                "Give both in the table `production`"
            )
        if value_added is None:
            value_added = flows.sum(axis=0) - bought
        if final_demand is None:
            final_demand = (flows * (1 + tariff)).sum(axis=1) - used
        return Accounts(
            self.regions, self.sectors, flows, tariff, inputs, value_added, final_demand
        )

    def shares(self, year: str | None) -> Floats:
        """Scaled to add up to 1. With no column `sector`, the last axis has one member."""
        self.trade.at_least(0, "share")
        shares = self._routes("share", year)
        totals = shares.sum(axis=1)
        for n, j in np.argwhere((np.abs(totals - 1) > SHARES_ADD_UP) & (totals > 0))[:1]:
            good = f" of {self.sectors[j]}" if self.sectors else ""
            raise self.trade.error(
                f"the shares of {self.regions[n]}'s purchases{good} add up to {totals[n, j]:.6g}. "
                "Correct them, as fractions that add up to 1"
            )
        if (miss := np.abs(totals - 1)[totals > 0].max()) > 1e-6:
            self._inputs.note_once(
                f"The shares in {self.trade.name} were scaled to add up to 1, by up to {miss:.2%}."
            )
        return ratio(shares, totals[:, None, :])

    def tariff(self, column: str, year: str | None) -> Floats:
        self.trade.at_least(-1, column, strictly=True)
        domestic = self.trade.keys["importer"] == self.trade.keys["exporter"]
        taxed = domestic & (self.trade.numbers(column).abs() > 0)
        self.trade.require(~taxed, column, "it is {}, but a region does not tax its own goods")
        return self._routes(column, year)

    def _routes(self, column: str, year: str | None) -> Floats:
        axes = {"importer": self.regions, "exporter": self.regions, "sector": self.sectors or [""]}
        needed = np.logical_or.outer(self._own, self._own)[:, :, None] & self._needed
        return self.trade.array(column, year, axes, needed=needed)

    @cached_property
    def _input_output(self) -> Grid:
        return self._by_region("input_output", "input", "sector")

    @cached_property
    def _production(self) -> Grid | None:
        given = self._inputs.has(f"{self._prefix}production")
        return self._by_region("production", "sector") if given else None

    def _by_region(self, name: str, *keys: str) -> Grid:
        """Beside trade in shares, only proportions count, and all regions may have the same."""
        if self.in_shares:
            return Grid(self._inputs, self._prefix + name, keys, ["region"])
        return Grid(self._inputs, self._prefix + name, ["region", *keys])

    def _produced(self, column: str, year: str | None) -> Floats | None:
        if not (self._production and self._production.has(column)):
            return None
        axes = {"region": self.regions, "sector": self.sectors}
        return self._production.array(column, year, axes, needed=self._own[:, None] & self._needed)
