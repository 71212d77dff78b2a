"""Each place's frictions, estimated from its firms by GMM with bootstrapped optimal weights.

The firms are the run's own, or simulated. Either way they come with a table of facts by place,
which joins the estimates in frictions.csv.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.estimation.samples import Sample
from mpec.models.misallocation.data import (
    FEWEST_FIRMS,
    FIRM,
    FIRMS,
    Paper,
    covered,
    read_accounts,
    require_two,
    surveyed_counts,
    trimmed,
    with_wedges,
)
from mpec.models.misallocation.economy import MEANS, WEDGES
from mpec.models.misallocation.moments import (
    MEASURES,
    frictions_of,
    guess_unknowns,
    sample_moments,
    selection_model,
)
from mpec.models.misallocation.simulation import (
    TAIL,
    simulated_labour_shares,
    surveyed_firms,
    true_frictions,
)
from mpec.study.first_step import FirstStep
from mpec.study.inputs import Inputs
from mpec.study.parts.firms import by_amounts
from mpec.study.parts.options import within
from mpec.study.study import Study

# A place goes on to the next only if it has no estimate with the last.
QUADRATURE_STEPS = (0.1, 0.025, 0.00625)
Surveys = tuple[dict[str, pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True)
class Method:
    """How frictions are estimated: weighted by `draws`, and `with_means` as in appendix D.2."""

    substitution: float = 6.0
    with_means: bool = False
    draws: int = 1000
    seed: int = 0

    @property
    def first_step(self) -> FirstStep:
        remedy = "Check those firms, or list the places in options.exclude."
        return FirstStep("frictions", self._sample, self._studies, remedy)

    def _sample(self, firms: pd.DataFrame) -> Sample:
        statistic = partial(sample_moments, with_means=self.with_means)
        clusters = FIRM if FIRM in firms else None
        return Sample(
            firms, statistic, clusters=clusters, draws=self.draws, seed=self.seed, vectorised=True
        )

    def _studies(self, facts: pd.Series, moments: pd.Series) -> Iterator[Study]:
        share, labour_share = facts[["surveyed_share", "labour_share"]]
        for step in QUADRATURE_STEPS:
            shape = share, labour_share, self.substitution, step
            model = selection_model(*shape, with_means=self.with_means)
            model.set_parameters(_start(moments, self))
            guess_unknowns(model.pyomo, share, self.substitution)
            yield Study(model, functions=frictions_of(model.pyomo))


def own_surveys(inputs: Inputs, places: pd.DataFrame | None, method: Method) -> Surveys:
    """The table `firms`. With no `places`, the facts have each group's people and output."""
    firms = by_amounts(read_accounts(inputs, places))
    excluded = firms["place"].isin(_excluded(inputs, pd.Index(firms["place"].unique())))
    firms = inputs.drop(FIRMS, firms, excluded, "their place is in options.exclude")
    counts = surveyed_counts(firms)
    if places is None:
        known = _sizes(inputs, firms)
    else:
        known = covered(inputs, places, counts.index, "no firms left")
    if "firms" not in known:
        inputs.notes.append("No count of all firms is given, so none is taken to be unsurveyed.")
    counts = counts[known.index]
    firms = trimmed(inputs, with_wedges(firms, known, method.substitution))
    surveys, facts = _surveys(firms, counts, known.get("firms", counts))
    return surveys, facts.join(known) if places is None else facts


def simulated_surveys(
    inputs: Inputs, places: pd.DataFrame, paper: Paper, method: Method
) -> Surveys:
    """Simulated firms. The facts have the parameters that drew them, as `true_X`."""
    places = places.drop(_excluded(inputs, places.index))
    surveyed, every = (paper.figure("text", name) for name in ("surveyed_firms", "firms"))
    usual = round(surveyed / paper.figure("text", "places"))
    mean = within(inputs, "firms_per_place", usual, FEWEST_FIRMS - 1)
    counts = np.round(mean * places["population"] / places["population"].mean())
    counts = counts.clip(lower=FEWEST_FIRMS).astype(int)
    if "labour_share" not in places:
        shares = simulated_labour_shares(
            places.index, paper.figure("text", "labour_share"), method.seed
        )
        places = places.assign(labour_share=shares)
    places = places.assign(surveyed=counts, firms=np.round(counts * every / surveyed))
    # The paper's correlations need productivity to have a variance, at the lowest θ drawn.
    tail = within(inputs, "tail", TAIL, 2.5)
    truth = true_frictions(places, paper, tail, method.seed)
    if method.with_means:
        means = {name: paper.figure("appendix D.2", name) for name in MEANS}
        truth = {place: each._replace(**means) for place, each in truth.items()}
    firms = surveyed_firms(places, truth, method.substitution, method.seed)
    inputs.notes.append(
        f"Simulated: all {len(firms):,} firms, as the paper's are confidential. It prints no θ, "
        f"so options.tail sets it, to about {tail:g}."
    )
    firms = with_wedges(firms, places, method.substitution)
    surveys, facts = _surveys(firms, counts, places["firms"])
    return surveys, facts.join(pd.DataFrame(truth.values(), list(truth)).add_prefix("true_"))


def _surveys(firms: pd.DataFrame, surveyed: pd.Series, every: pd.Series) -> Surveys:
    """The firms of each place, which are the largest that are `surveyed` of `every` one."""
    require_two(surveyed.index)
    if len(beyond := surveyed.index[surveyed > every]):
        raise InputError(
            f"The table '{FIRMS}' has more firms in {listing(beyond)} than the column 'firms' of "
            f"the places says there are. If it has several years, add a column '{FIRM}'."
        )
    by_place = firms.groupby("place")
    facts = surveyed.to_frame("surveyed").assign(
        surveyed_share=surveyed / every, labour_share=by_place["labour_share"].first()
    )
    return {str(place): rows.filter([*MEASURES, FIRM]) for place, rows in by_place}, facts


def _start(moments: pd.Series, method: Method) -> dict[str, float]:
    """The parameters that would fit if revenue owed nothing to wedges."""
    between_quartiles = moments["revenue_75_to_50"] + moments["revenue_50_to_25"]
    start = {"theta": (method.substitution - 1) * math.log(3) / between_quartiles}
    for wedge in WEDGES:
        start[f"dispersion.{wedge}"] = moments[f"{wedge}_spread"]
        start[f"location.{wedge}"] = moments.get(f"{wedge}_average", 0.0)
    return start


def _excluded(inputs: Inputs, places: pd.Index) -> list[str]:
    excluded = list(map(str, inputs.option("exclude", [])))
    if absent := [name for name in excluded if name not in places]:
        raise InputError(f"'options.exclude' has '{absent[0]}'. {suggestion(absent[0], places)}")
    return excluded


def _sizes(inputs: Inputs, firms: pd.DataFrame) -> pd.DataFrame:
    """The sizes of groups of firms that have no table of their own, the largest first."""
    accounts = ["employment", "sales", "materials"]
    if FIRM in firms:
        firms = firms.groupby(["place", FIRM])[accounts].mean()
    sums = firms.groupby("place")[accounts].sum()
    sizes = pd.DataFrame(
        {"population": sums["employment"], "output": sums["sales"] - sums["materials"]}
    )
    if len(losing := sizes.index[sizes["output"] <= 0]):
        raise InputError(
            f"The firms of {listing(losing)} add no value, so they give no output to match. List "
            "them in options.exclude, or give a table of places."
        )
    inputs.notes.append(
        "There is no table of places. Each group's employment stands for its people, before and "
        "after migration, and its value added for its output."
    )
    return sizes.sort_values("population", ascending=False, kind="stable")
