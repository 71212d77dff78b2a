"""Li, Ma and Tang's model of firm-level frictions, trade and migration between cities.

A run has two steps. `estimation` finds each place's frictions from the `moments` of its firms,
which come from `data` or from `simulation`. The `economy` with those frictions is then calibrated
as a whole, with its `equations` as constraints.
"""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from mpec.estimation.carried import Carried
from mpec.models.misallocation.data import Paper, read_costs, read_frictions, read_places
from mpec.models.misallocation.economy import (
    DISCRETISATIONS,
    LEAST_FLOOR,
    MEANS,
    STEEPEST_INDEX,
    TAXES,
    Economy,
    Frictions,
    by_place,
    taxes_of,
)
from mpec.models.misallocation.equations import (
    ERROR,
    MARKETS,
    STARTS,
    equilibrium_model,
    local_targets,
    starts,
)
from mpec.models.misallocation.estimation import Method, Surveys, own_surveys, simulated_surveys
from mpec.models.misallocation.experiments import EXPERIMENTS
from mpec.models.misallocation.figures import figures
from mpec.models.misallocation.outcomes import national_outcomes, place_outcomes
from mpec.models.misallocation.simulation import shipped_places
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.options import one_of, within
from mpec.study.study import Study

__all__ = ["build"]


# The paper's mean labour share, and the least shift towards it that a result mentions.
MEAN_LABOUR_SHARE, NOTABLE_SHIFT = 0.37, 0.005
# The inverse of a covariance from fewer draws is far too large.
TOO_FEW_DRAWS = 99
# The options that can change with the frictions as estimated, and with the shipped places as read.
OF_EQUILIBRIUM = ["mean_labour_share", "fixed_costs", "discretisation", "least_tail_index"]
OF_FIRMS = ["substitution", "means", "draws", "exclude", "firms_per_place", "tail"]
SIMULATED = (
    "The firms are simulated from the paper's average frictions and their slopes on output per "
    "head. So those agree with it by construction, and no result here is evidence about China."
)
AS_GIVEN = (
    "The frictions are taken as given, so no interval allows for their error. For that, estimate "
    "them from the firms, with a run file."
)


def build(inputs: Inputs) -> Study:
    """The study of the run whose tables and options are `inputs`, with its frictions estimated."""
    paper = Paper(inputs)
    economy, estimates = _read_economy(inputs, paper)
    model = equilibrium_model(economy)
    m, shown = model.pyomo, [*TAXES, *(MEANS if economy.has_means else ())]
    averages = estimates[shown].mean(skipna=False)
    simulated = "true_tail" in estimates or inputs.has("frictions", "true_tail")
    caveats = [SIMULATED, *economy.notes()] if simulated else economy.notes()
    if not economy.uncertain:
        caveats.append(AS_GIVEN)
    sources = ["appendix D.2"] if economy.has_means else ["text", "table 2"]

    def beside(values: pd.Series) -> pd.DataFrame:
        return paper.beside(values.rename_axis("name").to_frame("value"), *sources)

    def tables() -> dict[str, pd.DataFrame]:
        ours = pd.Series({**averages, **{name: pyo.value(m.component(name)) for name in STARTS}})
        return {"frictions": estimates, "summary": beside(ours)}

    def run(experiment: Callable[..., Any], lab: Lab) -> Any:
        lab.inputs.notes += caveats
        return experiment(economy, paper, lab)

    inputs.notes += [_in_words(beside(averages)), *caveats]
    columns: dict[str, Any] = place_outcomes(m) | {
        "productivity": m.productivity,
        "amenity": m.amenity,
    }
    return Study(
        model,
        targets=local_targets(economy),
        places=columns | economy.places.filter(["lon", "lat"]).to_dict(),
        functions=national_outcomes(m),
        tables=tables,
        experiments={name: update_wrapper(partial(run, x), x) for name, x in EXPERIMENTS.items()},
        figures=figures,
        start=partial(starts, economy, model),
        carried=_errors(inputs) if economy.uncertain else None,
    )


def _errors(inputs: Inputs) -> Carried:
    """The sampling errors of the frictions, which are zero at the estimates."""
    covariance = inputs.first_steps["frictions"].covariance.add_prefix(ERROR).add_prefix(ERROR, 0)
    return Carried(pd.Series(0.0, covariance.index), covariance, "the frictions")


def _read_economy(inputs: Inputs, paper: Paper) -> tuple[Economy, pd.DataFrame]:
    """The economy, and the table of frictions that it was made from."""
    method = Method(
        substitution=within(inputs, "substitution", Method.substitution, 1),
        with_means=inputs.option("means", Method.with_means),
        draws=within(inputs, "draws", Method.draws, TOO_FEW_DRAWS),
        seed=within(inputs, "seed", Method.seed, -1),
    )
    # Before the estimation, which can take minutes.
    mean_share = within(inputs, "mean_labour_share", MEAN_LABOUR_SHARE, 1 / method.substitution, 1)
    structure = {
        "fixed_costs": one_of(inputs, "fixed_costs", MARKETS),
        "discretisation": one_of(inputs, "discretisation", DISCRETISATIONS),
        "least_tail_index": within(
            inputs, "least_tail_index", Economy.least_tail_index, LEAST_FLOOR, STEEPEST_INDEX
        ),
    }
    known, costs, estimates = _read_tables(inputs, paper, method)
    shares = estimates["labour_share"]
    known = known.assign(labour_share=shares - shares.mean() + mean_share)
    if abs(shares.mean() - mean_share) > NOTABLE_SHIFT:
        inputs.notes.append(
            f"The places' labour shares average {shares.mean():.3g}, and the equilibrium shifts "
            f"them to average {mean_share:g}. To keep them, set options.mean_labour_share."
        )
    if first := inputs.first_steps.get("frictions"):
        structure["uncertain"] = tuple(first.names)
    economy = Economy(known, costs, by_place(estimates), method.substitution, **structure)
    losses = {
        place: 100 * (1 - each.efficiency(method.substitution, known["labour_share"][place]))
        for place, each in economy.bounded.items()
    }
    return economy, estimates.join(taxes_of(economy.frictions)).assign(productivity_loss_pct=losses)


def _read_tables(
    inputs: Inputs, paper: Paper, method: Method
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The places that have estimates, the costs between them, and the estimates."""
    known = costs = None
    if inputs.has("places") or inputs.has_places:
        known = read_places(inputs)
        # The run's own sections are read last, so that a new route keeps the frictions.
        costs = None if inputs.has_costs else read_costs(inputs, known.index)
    elif not (inputs.has("firms") or inputs.has("frictions", "population")):
        known, costs = shipped_places(inputs, paper, method.seed, OF_EQUILIBRIUM + OF_FIRMS)

    def surveys() -> Surveys:
        if known is None or inputs.has("firms"):
            return own_surveys(inputs, known, method)
        return simulated_surveys(inputs, known, paper, method)

    if inputs.has("frictions"):
        estimates = read_frictions(inputs, known)
    else:
        found = inputs.first_step(method.first_step, surveys, ignoring=OF_EQUILIBRIUM).table
        estimates = pd.DataFrame(0.0, found.index, Frictions._fields).assign(**found)
    ids = estimates.index
    if known is None:
        known = estimates[["population", "output"]].assign(
            initial_population=estimates["population"]
        )
    costs = read_costs(inputs, ids) if costs is None else costs.loc[ids, ids]
    return known.loc[ids], costs, estimates


def _in_words(averages: pd.DataFrame) -> str:
    parts = [
        f"{name} {ours:.3g}" + "".join(f" (the paper's {x:g})" for x in printed if pd.notna(x))
        for name, ours, *printed in averages.dropna(subset="value").itertuples()
    ]
    return f"The averages over places, which summary.csv has too: {', '.join(parts)}."
