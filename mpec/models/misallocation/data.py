"""The run's tables: places and costs, firms' accounts, given frictions, and the paper's figures.

A firm's wedges come from its accounts (section 3.3). Materials are taken to have none, so with
sales R, materials M and the wage bill W,

    1 + τℓ = β / (1 − β) × M / W,        1 − τy = ε / (ε − 1) × M / ((1 − β) R).
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing
from mpec.files.run_file import load_run
from mpec.files.sources import how_to_get
from mpec.models.misallocation.economy import MEANS, WEDGES, Frictions
from mpec.study.inputs import Inputs
from mpec.study.parts.firms import factor_wedge, output_wedge, read_firms, trim_tails
from mpec.study.parts.options import one_of, within
from mpec.study.places import require_connected

PAPER, PAPER_KEYS = "paper", ["source", "row", "column"]
REQUIRED = ("initial_population", "population", "output")
POSITIVE, OPTIONAL = ("firms", "labour_share"), ("industry_share", "lon", "lat")
CHINA, PERSONS = "china-2005", 1e4
GDP, YUAN = "china/prefecture_gdp.csv", "gdp_10k_yuan"
NOT_POSITIVE = "it is {}, but must be positive and finite"
# Those of Figure 2 and Table A.1, by a province's code: the first two digits of its prefectures'.
REGIONS = {
    **dict.fromkeys([44, 46], "Southern Coast"),
    **dict.fromkeys([31, 32, 33, 35], "Eastern Coast"),
    **dict.fromkeys([11, 12, 13, 21, 22, 23, 37], "North"),
}
OTHER_REGION = "Others"
# The paper's populations are of 2007, between the censuses of 2000 and 2010.
WAY_TO_2010 = 0.7
# As in runs/china-full.toml. Boundaries moved within each group in 2002 and 2003, and Haikou took
# in a county that the data lack. The file also has two counts wrong; these are the census's own.
REDRAWN = {"Chongzuo": "Nanning", "Laibin": "Liuzhou"}
REDRAWN |= dict.fromkeys(["Wuzhong", "Zhongwei", "Guyuan"], "Yinchuan")
ENLARGED, CENSUS_2010 = "Haikou", {"Huaihua": 4_741_673, "Xianyang": 5_096_001}
FIRMS, ACCOUNTS = "firms", ("sales", "materials", "wage_bill")
# The column that tells which rows are years of one firm, and are redrawn together.
FIRM = "firm"
# The paper's rule, and the fewest from which the covariance of 19 moments can be had.
FEWEST_FIRMS, TOO_FEW_FIRMS = 500, 49


class Paper:
    """The figures that Li, Ma and Tang print, to simulate from and to set results beside.

    It is empty if the run has no table `paper`.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._rows = pd.DataFrame(columns=[*PAPER_KEYS, "value"])
        if inputs.has(PAPER):
            self._rows = inputs.table(PAPER, keys=PAPER_KEYS, numbers="value")

    def figure(self, source: str, row: str, column: str = "value") -> float:
        """A figure that a simulation cannot do without."""
        figures = self._rows.set_index(PAPER_KEYS)["value"]
        if (source, row, column) not in figures.index:
            raise InputError(
                "With no table of firms, they are simulated from the paper's figures, and the "
                f"table '{PAPER}' lacks {source}, {row}, {column}. Name your own firms under "
                "[tables], or start from the shipped run, misallocation."
            )
        return float(figures[source, row, column])

    def printed(self, *sources: str) -> pd.Series:
        """The figures of these sources, by row and column."""
        return self._rows[self._rows["source"].isin(sources)].set_index(PAPER_KEYS[1:])["value"]

    def beside(self, ours: pd.DataFrame, *sources: str) -> pd.DataFrame:
        """`ours`, with `X_paper` after each column X that the sources print."""
        printed = self.printed(*sources).unstack().reindex(ours.index)
        columns = {}
        for name, column in ours.items():
            columns[name] = column
            if name in printed and printed[name].notna().any():
                columns[f"{name}_paper"] = printed[name]
        return pd.DataFrame(columns, ours.index)


def read_places(inputs: Inputs) -> pd.DataFrame:
    """The places of `[places]`, or of the table `places`, by id."""
    if inputs.has("places"):
        given = [name for name in POSITIVE + OPTIONAL if inputs.has("places", name)]
        rows = inputs.table("places", keys="id", numbers=[*REQUIRED, *given])
    else:
        rows = inputs.places(REQUIRED, optional=POSITIVE + OPTIONAL)
    for name in rows.select_dtypes("number"):
        inputs.require("places", np.isfinite(rows[name]), name, "it is {}, but must be finite")
        if name not in OPTIONAL:
            inputs.require("places", rows[name] > 0, name, "it is {}, but must be positive")
    if "labour_share" in rows:
        inputs.require("places", rows["labour_share"] < 1, "labour_share", "it is {}, not below 1")
    return rows.set_index("id") if "id" in rows else rows


def read_costs(inputs: Inputs, places: pd.Index) -> pd.DataFrame:
    """T as [destination, origin]: from `[costs]` or `[geography]`, or from the table `costs`."""
    if inputs.has_costs:
        return costs_between(inputs.costs().stack().rename("cost").reset_index(), places)
    if not inputs.has("costs"):
        inputs.notes.append("There is no table of costs, so all places are equally far apart.")
        return pd.DataFrame(1.0, places, places)
    rows = inputs.table("costs", keys=["origin", "destination"], numbers="cost")
    inputs.require("costs", rows["cost"] > 0, "cost", "it is {}, but must be positive")
    at_home = rows["origin"] == rows["destination"]
    inputs.require("costs", ~at_home | (rows["cost"] == 1), "cost", "it is {}, but is 1 at home")
    return costs_between(rows, places)


def costs_between(rows: pd.DataFrame, places: pd.Index) -> pd.DataFrame:
    """The matrix T among `places`, as [destination, origin], from a row for each pair."""
    matrix = rows.pivot(index="destination", columns="origin", values="cost")
    matrix = matrix.reindex(index=places, columns=places).mask(np.eye(len(places), dtype=bool), 1.0)
    if missing := [f"{places[j]} to {places[i]}" for i, j in np.argwhere(matrix.isna())]:
        raise InputError(
            f"The table 'costs' has no cost from {listing(missing, 3)}. Give a row for every two "
            "places, in both directions."
        )
    require_connected(matrix)
    return matrix


def china_prefectures(inputs: Inputs, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The prefectures with the most urban people, and the costs that China's maps give them.

    Their `output` is their GDP in 2007, unless the data lack it or the run asks to simulate it.
    """
    overrides: dict[str, Any] = {"places.columns.population": "cpop2000"}
    wanted = one_of(inputs, "output", ["real", "simulated"], formerly="simulated") == "real"
    if has_gdp := wanted and (inputs.has_option("output") or Path(inputs.data or "", GDP).exists()):
        overrides["tables.gdp"] = {"file": f"{{data}}/{GDP}", "where": {"year": 2007}}
    elif wanted:
        inputs.notes.append(f"The data folder has no {GDP}. {how_to_get(GDP)}")
    china = Inputs(
        load_run(CHINA, data=inputs.data, overrides=overrides), inputs.cache, inputs.pool
    )
    rows = china.places(["population", "cpop2010", "upop2000", "dzcode", "lon", "lat"])
    for name in ("cpop2010", "upop2000"):
        china.require("places", rows[name].between(0, np.inf, "neither"), name, NOT_POSITIVE)
    rows = rows.assign(later=PERSONS * rows["cpop2010"])
    if has_gdp:
        gdp = china.table("gdp", keys="code", numbers=YUAN)
        china.require("gdp", gdp[YUAN].between(0, np.inf, "neither"), YUAN, NOT_POSITIVE)
        codes = rows["dzcode"].astype(int).astype(str)
        rows = _in_later_boundaries(rows).assign(output=codes.map(gdp.set_index("code")[YUAN]))
    if count > len(usable := rows.dropna()):
        path = china.path("gdp" if has_gdp else "places")
        raise InputError(f"'options.places' is {count}, but {path} allows {len(usable)}.")
    chosen = usable[usable["upop2000"].rank(method="first", ascending=False) <= count]
    urban = rows[rows["upop2000"] > chosen["upop2000"].min()]
    covered(inputs, urban, chosen.index, "no GDP, or no count for 2000 in its boundaries")
    before, after = chosen["population"], chosen["later"]
    places = chosen.filter(["lon", "lat", "output"]).assign(
        initial_population=before,
        population=before * (after / before) ** WAY_TO_2010,
        region=(chosen["dzcode"] // 100).map(REGIONS).fillna(OTHER_REGION),
    )
    return places, china.costs().loc[places.index, places.index]


def _in_later_boundaries(rows: pd.DataFrame) -> pd.DataFrame:
    """The prefectures with their people in the boundaries of their GDP. A group grows as one."""
    rows = rows.assign(later=pd.Series(CENSUS_2010).reindex(rows.index).fillna(rows["later"]))
    sums = rows[["population", "later"]].groupby(lambda x: REDRAWN.get(x, x)).transform("sum")
    earlier = sums["population"] * (rows["later"] / sums["later"])
    return rows.assign(population=earlier.mask(rows.index == ENLARGED))


def read_accounts(inputs: Inputs, places: pd.DataFrame | None) -> pd.DataFrame:
    """The usable firms, of places that have enough of them."""
    by_mix = places is None or "labour_share" not in places
    labels = ["place", "industry"] if by_mix else ["place"]
    fewest_workers = within(inputs, "fewest_workers", 0, -1)
    firms = read_firms(
        inputs,
        FIRMS,
        text=[*labels, FIRM] if inputs.has(FIRMS, FIRM) else labels,
        positive=[*ACCOUNTS, "employment"] if by_mix or fewest_workers else ACCOUNTS,
        sums=inputs.option("sums", {}),
        only=inputs.option("only", {}),
    )
    if digits := within(inputs, "place_digits", 0, -1):
        firms = firms.assign(place=firms["place"].str[:digits])
    # The rules of appendix E, if the run asks for them.
    if fewest_workers:
        small = firms["employment"] < fewest_workers
        firms = inputs.drop(FIRMS, firms, small, f"they have fewer than {fewest_workers} workers")
    if inputs.option("drop_losses", False):
        for cost in ("materials", "wage_bill"):
            losing = firms["sales"] < firms[cost]
            firms = inputs.drop(FIRMS, firms, losing, f"their sales are below their {cost}")
    if places is not None:
        absent = ~firms["place"].isin(places.index)
        names = listing(firms["place"][absent].unique(), 3)
        firms = inputs.drop(FIRMS, firms, absent, f"their place ({names}) is not among the places")
    if by_mix:
        firms = firms.assign(labour_share=labour_shares(firms).reindex(firms["place"]).to_numpy())
    fewest = within(inputs, "fewest_firms", FEWEST_FIRMS, TOO_FEW_FIRMS)
    few = firms["place"].map(surveyed_counts(firms)) < fewest
    return inputs.drop(FIRMS, firms, few, f"their place has fewer than {fewest} firms")


def labour_shares(firms: pd.DataFrame) -> pd.Series:
    """β by place: its industries' national shares of wages in costs, weighted by its employment."""
    costs = firms.groupby("industry")[["wage_bill", "materials"]].transform("sum")
    weighted = costs["wage_bill"] / costs.sum(axis=1) * firms["employment"]
    return weighted.groupby(firms["place"]).sum() / firms.groupby("place")["employment"].sum()


def with_wedges(firms: pd.DataFrame, places: pd.DataFrame, substitution: float) -> pd.DataFrame:
    """The firms with their log revenue and wedges. β is that of `places`, or else their own."""
    if "labour_share" in places:
        firms = firms.assign(labour_share=firms["place"].map(places["labour_share"]))
    beta = firms["labour_share"]
    base = {"base": firms["materials"], "base_share": 1 - beta}
    return firms.assign(
        revenue=np.log(firms["sales"]),
        output=np.log(output_wedge(firms["sales"], substitution, **base)),
        labour=np.log(factor_wedge(firms["wage_bill"], beta, **base)),
    )


def trimmed(inputs: Inputs, firms: pd.DataFrame) -> pd.DataFrame:
    """The firms that are in neither tail of a wedge, if the run has `options.trim`."""
    if share := inputs.option("trim", 0.0):
        inputs.notes.append("The model's firms are not trimmed, so the dispersions are too low.")
    names = {wedge: f"{wedge} wedge" for wedge in WEDGES}
    kept = trim_tails(inputs, FIRMS, firms.rename(columns=names), names.values(), "place", share)
    return firms.loc[kept.index]


def surveyed_counts(firms: pd.DataFrame) -> pd.Series:
    """The number of firms by place. One that has a row for each of several years counts once."""
    by_place = firms.groupby("place", sort=False)
    return by_place[FIRM].nunique() if FIRM in firms else by_place.size()


def read_frictions(inputs: Inputs, places: pd.DataFrame | None) -> pd.DataFrame:
    """The table `frictions`, such as an earlier run's. With no `places`, it has their sizes."""
    name, sizes = "frictions", ["population", "output"] if places is None else []
    given = [x for x in Frictions._fields if x not in MEANS or inputs.has(name, x)]
    rows = inputs.table(name, keys="id", numbers=[*given, "labour_share", *sizes])
    ranges = dict.fromkeys(("tail", *sizes), (0.0, np.inf, "neither"))
    ranges |= {x: (0, np.inf, "left") for x in given if x.endswith("dispersion")}
    ranges |= {x: (-1, 1, "neither") for x in given if x.endswith("correlation")}
    ranges |= {x: (-np.inf, np.inf, "neither") for x in given if x in MEANS}
    for column, (low, high, ends) in (ranges | {"labour_share": (0, 1, "neither")}).items():
        complaint = f"it is {{}}, but must be between {low:g} and {high:g}"
        inputs.require(name, rows[column].between(low, high, ends), column, complaint)
    table = rows.set_index("id").assign(**{x: 0.0 for x in MEANS if x not in given})
    if places is not None:
        inputs.require(name, rows["id"].isin(places.index), "id", "{} is not among the places")
        table = table.loc[covered(inputs, places, table.index, "no frictions").index]
    require_two(table.index)
    return table


def covered(inputs: Inputs, places: pd.DataFrame, ids: pd.Index, lack: str) -> pd.DataFrame:
    """The `places` that are among `ids`. A note says what the others `lack`."""
    if len(without := places.index.difference(ids, sort=False)):
        inputs.notes.append(f"Left out {len(without)} places with {lack}: {listing(without)}.")
    return places.drop(without)


def require_two(places: pd.Index) -> None:
    """Refuse fewer than two places."""
    if len(places) < 2:
        raise InputError(
            f"{f'Only {places[0]}' if len(places) else 'No place'} is left, and trade and "
            "migration need two places. Add places, or lower options.fewest_firms."
        )
