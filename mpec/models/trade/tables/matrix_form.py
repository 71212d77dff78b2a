"""Accounts from one input-output matrix, as statistical offices publish it.

A row is a `region`'s `sector`. A column is a region's name, one separator, and then a sector or a
kind of final demand. A column `output`, if there is one, is what each row should add up to.
"""

import numpy as np

import mpec
from mpec.errors import listing
from mpec.models.trade.tables.accounts import Accounts
from mpec.models.trade.tables.grid import Grid

SEPARATORS = "_.:,- "


class MatrixForm:
    """`abroad` has rows for the imports, and columns for the exports."""

    in_shares = False

    def __init__(self, inputs: mpec.Inputs, prefix: str = "", abroad: str | None = None) -> None:
        self._grid = grid = Grid(inputs, f"{prefix}table", ["region", "sector"])
        self.source = str(inputs.path(grid.name))
        self.years = grid.years
        self.regions, self.sectors = grid.regions("region", abroad=abroad), grid.members("sector")
        known = {*grid.keys, "output"}
        headers = [name for name in inputs.columns(grid.name) if name.casefold() not in known]
        self._users = {header: self._user(header) for header in headers}
        present = set(self._users.values())
        absent = [
            f"{region}_{sector}"
            for n, region in enumerate(self.regions)
            for j, sector in enumerate(self.sectors)
            if region != abroad and (n, j) not in present
        ]
        if absent:
            raise grid.error(f"there is no column {listing(absent, 3)}. Give every row its column")

    def accounts(self, year: str | None) -> Accounts:
        axes = {"region": self.regions, "sector": self.sectors}
        regions, sectors = len(self.regions), len(self.sectors)
        flows, uses = (
            np.zeros((regions, regions, sectors)),
            np.zeros((regions, sectors, sectors + 1)),
        )
        for header, (n, user) in self._users.items():
            bought = self._grid.array(header, year, axes)
            flows[n] += bought
            uses[n, :, user] += bought.sum(axis=0)
        has_output = self._grid.has("output")
        output = self._grid.array("output", year, axes) if has_output else flows.sum(axis=0)
        inputs, final_demand = uses[..., :-1], uses[..., -1]
        value_added = output - inputs.sum(axis=1)
        return Accounts(
            self.regions, self.sectors, flows, 0 * flows, inputs, value_added, final_demand
        )

    def _user(self, header: str) -> tuple[int, int]:
        """The column's region and sector. Final demand comes after the last sector."""
        for region in sorted(self.regions, key=len, reverse=True):
            rest = header.removeprefix(region)
            if rest != header and len(rest) > 1 and rest[0] in SEPARATORS:
                is_sector = rest[1:] in self.sectors
                user = self.sectors.index(rest[1:]) if is_sector else len(self.sectors)
                return self.regions.index(region), user
        raise self._grid.error(
            f"the column '{header}' begins with no region. Name it like "
            f"{self.regions[0]}_{self.sectors[0]}, or remove it"
        )
