"""From firms' accounts to each place's labour share and its firms' wedges: section 3.3.

Materials are taken to have no wedge. With sales R, materials M and the wage bill W,

    1 + τℓ = β / (1 − β) × M / W,        1 − τy = ε / (ε − 1) × M / ((1 − β) R).
"""

import numpy as np
import pandas as pd

import mpec
from mpec.errors import listing
from mpec.models.misallocation.estimation import FIRM, Survey
from mpec.models.misallocation.moments import WEDGES
from mpec.study.parts import firms as shared
from mpec.study.parts.options import within

TABLE, ACCOUNTS = "firms", ("sales", "materials", "wage_bill")
# The paper's rule, and the fewest from which the covariance of 19 moments can be had.
FEWEST_FIRMS, TOO_FEW = 500, 49


def read_accounts(inputs: mpec.Inputs, places: pd.DataFrame | None) -> pd.DataFrame:
    """The usable firms, of places that have enough of them."""
    by_mix = places is None or "labour_share" not in places
    fewest_workers = within(inputs, "fewest_workers", 0, -1)
    firms = shared.read_firms(
        inputs,
        TABLE,
        text=["place", *["industry"] * by_mix, *[FIRM] * inputs.has(TABLE, FIRM)],
        positive=[*ACCOUNTS, *["employment"] * (by_mix or fewest_workers > 0)],
        sums=inputs.option("sums", {}),
        only=inputs.option("only", {}),
    )
    if digits := within(inputs, "place_digits", 0, -1):
        firms = firms.assign(place=firms["place"].str[:digits])
    firms = _screened(inputs, firms, fewest_workers)
    if places is not None:
        strays = ~firms["place"].isin(places.index)
        names = listing(firms["place"][strays].unique(), 3)
        firms = inputs.drop(TABLE, firms, strays, f"their place ({names}) is not among the places")
    if by_mix:
        firms = firms.assign(labour_share=labour_shares(firms).reindex(firms["place"]).to_numpy())
    fewest = within(inputs, "fewest_firms", FEWEST_FIRMS, TOO_FEW)
    few = firms["place"].map(surveyed_counts(firms)) < fewest
    return inputs.drop(TABLE, firms, few, f"their place has fewer than {fewest} firms")


def labour_shares(firms: pd.DataFrame) -> pd.Series:
    """β by place: its industries' national shares of wages in costs, weighted by its employment."""
    costs = firms.groupby("industry")[["wage_bill", "materials"]].transform("sum")
    weighted = costs["wage_bill"] / costs.sum(axis=1) * firms["employment"]
    return weighted.groupby(firms["place"]).sum() / firms.groupby("place")["employment"].sum()


def with_wedges(firms: pd.DataFrame, substitution: float) -> pd.DataFrame:
    """With the logarithms of the three measures. `firms` has each one's `labour_share`."""
    beta = firms["labour_share"]
    base = {"base": firms["materials"], "base_share": 1 - beta}
    return firms.assign(
        revenue=np.log(firms["sales"]),
        output=np.log(shared.output_wedge(firms["sales"], substitution, **base)),
        labour=np.log(shared.factor_wedge(firms["wage_bill"], beta, **base)),
    )


def trimmed(inputs: mpec.Inputs, firms: pd.DataFrame) -> pd.DataFrame:
    if share := inputs.option("trim", 0.0):
        inputs.notes.append("The model's firms are not trimmed, so the dispersions are too low.")
    wedges = firms.rename(columns={wedge: f"{wedge} wedge" for wedge in WEDGES})
    names = [f"{wedge} wedge" for wedge in WEDGES]
    return firms.loc[shared.trim_tails(inputs, TABLE, wedges, names, "place", share).index]


def surveyed_counts(firms: pd.DataFrame) -> pd.Series:
    """A firm that has a row for each of several years counts once."""
    by_place = firms.groupby("place", sort=False)
    return by_place[FIRM].nunique() if FIRM in firms else by_place.size()


def surveys_of(firms: pd.DataFrame, shares: pd.Series) -> dict[str, Survey]:
    """`shares` are those of each place's firms that the survey covers."""
    if len(beyond := shares.index[shares > 1]):
        raise mpec.InputError(
            f"The table '{TABLE}' has more firms in {listing(beyond)} than the column 'firms' of "
            f"the places says there are. If it has several years, add a column '{FIRM}'."
        )
    by_place = dict(iter(firms.groupby("place")))
    return {
        place: Survey(
            by_place[place].filter(["revenue", *WEDGES, FIRM]).reset_index(drop=True),
            share,
            by_place[place]["labour_share"].iloc[0],
        )
        for place, share in shares.items()
    }


def _screened(inputs: mpec.Inputs, firms: pd.DataFrame, fewest_workers: int) -> pd.DataFrame:
    """By the rules of appendix E, if the run asks for them."""
    if fewest_workers:
        small = firms["employment"] < fewest_workers
        firms = inputs.drop(TABLE, firms, small, f"they have fewer than {fewest_workers} workers")
    if inputs.option("drop_losses", False):
        for cost in ("materials", "wage_bill"):
            losing = firms["sales"] < firms[cost]
            firms = inputs.drop(TABLE, firms, losing, f"their sales are below their {cost}")
    return firms
