"""The table of a run's frictions by place, from its own firms, from simulated ones, or given."""

import numpy as np
import pandas as pd

import mpec
from mpec.errors import listing, suggestion
from mpec.models.misallocation import simulation, surveys
from mpec.models.misallocation.distribution import Frictions, by_place
from mpec.models.misallocation.estimation import FIRM, Method, estimate_places
from mpec.models.misallocation.paper import Paper
from mpec.study.parts.firms import by_amounts
from mpec.study.parts.options import within

SIGNIFICANCE = 0.05
MEANS = ("output_mean", "labour_mean")


def from_own_firms(
    inputs: mpec.Inputs, places: pd.DataFrame | None, method: Method
) -> pd.DataFrame:
    """With no `places`, the table also has each group's `population` and `output`."""
    firms = by_amounts(surveys.read_accounts(inputs, places))
    excluded = firms["place"].isin(_excluded(inputs, pd.Index(firms["place"].unique())))
    firms = inputs.drop(surveys.TABLE, firms, excluded, "their place is in options.exclude")
    counts = surveys.surveyed_counts(firms)
    if places is None:
        known = _sizes(inputs, firms)
    else:
        known = _covered(inputs, places, counts.index, "no firms left")
    if "firms" not in known:
        inputs.notes.append("No count of all firms is given, so none is taken to be unsurveyed.")
    counts = counts[known.index]
    firms = surveys.trimmed(inputs, _with_wedges(firms, known, method))
    table = _estimated(inputs, firms, counts, known.get("firms", counts), method)
    return table.join(known) if places is None else table


def from_simulated_firms(
    inputs: mpec.Inputs, places: pd.DataFrame, paper: Paper, method: Method
) -> pd.DataFrame:
    """The table also has the parameters that drew the firms, as `true_X`."""
    places = places.drop(_excluded(inputs, places.index))
    surveyed, every = (paper.figure("text", name) for name in ("surveyed_firms", "firms"))
    usual = round(surveyed / paper.figure("text", "places"))
    mean = within(inputs, "firms_per_place", usual, surveys.FEWEST_FIRMS - 1)
    counts = np.round(mean * places["population"] / places["population"].mean())
    counts = counts.clip(lower=surveys.FEWEST_FIRMS).astype(int)
    if "labour_share" not in places:
        shares = simulation.labour_shares(
            places.index, paper.figure("text", "labour_share"), method.seed
        )
        places = places.assign(labour_share=shares)
    places = places.assign(surveyed=counts, firms=np.round(counts * every / surveyed))
    # The paper's correlations need productivity to have a variance, at the lowest θ drawn.
    tail = within(inputs, "tail", simulation.TAIL, 2.5)
    truth = simulation.true_frictions(places, paper, tail, method.seed)
    if method.with_means:
        means = {name: paper.figure("appendix D.2", name) for name in MEANS}
        truth = {place: each._replace(**means) for place, each in truth.items()}
    firms = simulation.surveyed_firms(places, truth, method.substitution, method.seed)
    inputs.notes.append(
        f"Simulated: all {len(firms):,} firms, as the paper's are confidential. It prints no θ, "
        f"so options.tail sets it, to about {tail:g}."
    )
    table = _estimated(inputs, _with_wedges(firms, places, method), counts, places["firms"], method)
    return table.join(pd.DataFrame(truth.values(), list(truth)).add_prefix("true_"))


def from_table(inputs: mpec.Inputs, places: pd.DataFrame | None) -> pd.DataFrame:
    """Such as an earlier run's frictions.csv. With no `places`, it also gives their sizes."""
    name, sizes = "frictions", ["population", "output"] * (places is None)
    given = [x for x in Frictions._fields if x not in MEANS or inputs.has(name, x)]
    rows = inputs.table(name, keys="id", numbers=[*given, "labour_share", *sizes])
    ranges = dict.fromkeys(("tail", *sizes), (0.0, np.inf, "neither"))
    ranges |= {x: (0, np.inf, "left") for x in given if x.endswith("dispersion")}
    ranges |= {x: (-1, 1, "neither") for x in given if x.endswith("correlation")}
    ranges |= {x: (-np.inf, np.inf, "neither") for x in given if x in MEANS}
    for column, (low, high, ends) in (ranges | {"labour_share": (0, 1, "neither")}).items():
        usable = rows[column].between(low, high, ends)
        inputs.require(
            name, usable, column, f"it is {{}}, but must be between {low:g} and {high:g}"
        )
    if places is not None:
        inputs.require(name, rows["id"].isin(places.index), "id", "{} is not among the places")
    table = rows.set_index("id").assign(**{x: 0.0 for x in MEANS if x not in given})
    if places is not None:
        table = table.loc[_covered(inputs, places, table.index, "no frictions").index]
    _require_two(table.index)
    inputs.notes.append("The frictions are taken as given, and not estimated here.")
    return table


def described(table: pd.DataFrame) -> pd.DataFrame:
    """With the paper's σ̃ and ρ̃."""
    taxes = [frictions.as_taxes() for frictions in by_place(table).values()]
    return table.join(pd.DataFrame(taxes, table.index))


def _estimated(
    inputs: mpec.Inputs, firms: pd.DataFrame, surveyed: pd.Series, every: pd.Series, method: Method
) -> pd.DataFrame:
    _require_two(surveyed.index)
    found = surveys.surveys_of(firms, surveyed / every)
    table = estimate_places(found, method, inputs.pool)
    rejected = (table["j_p_value"] < SIGNIFICANCE).sum()
    inputs.notes.append(
        f"The J test rejects the distribution of frictions at {SIGNIFICANCE:.0%} in {rejected} of "
        f"{len(table)} places. frictions.csv has the estimates."
    )
    if len(bounded := table.index[table["at_bound"]]):
        inputs.notes.append(f"A correlation is at its bound in {listing(bounded)}.")
    return table.assign(
        surveyed=surveyed,
        surveyed_share=surveyed / every,
        labour_share=[survey.labour_share for survey in found.values()],
    )


def _covered(inputs: mpec.Inputs, places: pd.DataFrame, ids: pd.Index, lack: str) -> pd.DataFrame:
    if len(without := places.index.difference(ids, sort=False)):
        inputs.notes.append(f"Left out {len(without)} places with {lack}: {listing(without)}.")
    return places.drop(without)


def _require_two(places: pd.Index) -> None:
    if len(places) < 2:
        raise mpec.InputError(
            f"{f'Only {places[0]}' if len(places) else 'No place'} is left, and trade and "
            "migration need two places. Add places, or lower options.fewest_firms."
        )


def _with_wedges(firms: pd.DataFrame, places: pd.DataFrame, method: Method) -> pd.DataFrame:
    if "labour_share" in places:
        firms = firms.assign(labour_share=firms["place"].map(places["labour_share"]))
    return surveys.with_wedges(firms, method.substitution)


def _excluded(inputs: mpec.Inputs, places: pd.Index) -> list[str]:
    excluded = list(map(str, inputs.option("exclude", [])))
    for name in (name for name in excluded if name not in places):
        raise mpec.InputError(f"'options.exclude' has '{name}'. {suggestion(name, places)}")
    return excluded


def _sizes(inputs: mpec.Inputs, firms: pd.DataFrame) -> pd.DataFrame:
    """Of groups of firms that have no table of their own, the largest first."""
    accounts = ["employment", "sales", "materials"]
    if FIRM in firms:
        firms = firms.groupby(["place", FIRM])[accounts].mean()
    sums = firms.groupby("place")[accounts].sum()
    sizes = pd.DataFrame(
        {"population": sums["employment"], "output": sums["sales"] - sums["materials"]}
    )
    if len(losing := sizes.index[sizes["output"] <= 0]):
        raise mpec.InputError(
            f"The firms of {listing(losing)} add no value, so they give no output to match. List "
            "them in options.exclude, or give a table of places."
        )
    inputs.notes.append(
        "There is no table of places. Each group's employment stands for its people, before and "
        "after migration, and its value added for its output."
    )
    return sizes.sort_values("population", ascending=False, kind="stable")
