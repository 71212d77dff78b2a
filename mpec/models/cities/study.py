"""The cities model as a run builds it: from the run's inputs to a `Study`, with its figures."""

import logging
from collections.abc import Collection, Iterator, Mapping
from functools import partial, update_wrapper
from typing import Any, overload

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.model import Model
from mpec.equilibrium.system import MOST_DATA
from mpec.errors import InputError, suggestion
from mpec.estimation.likelihoods import Gaussian
from mpec.models.cities.economy import Economy, World, check_values
from mpec.models.cities.equations import has_log_utility
from mpec.models.cities.experiments import (
    EXPERIMENTS,
    LEVERS,
    counterfactual_model,
    measures,
    summary,
)
from mpec.models.cities.model import equilibrium_model, load_outcomes, place_columns, table_three
from mpec.models.cities.predictions import TOTALS, rules
from mpec.models.cities.starts import start_model
from mpec.study.figures import Chart, ResultView
from mpec.study.inputs import Inputs
from mpec.study.study import Study

log = logging.getLogger(__name__)

DOTS = "A dot's area is the city's population."
UTILITIES, OBSERVED = ("levels", "logs"), "observed_population"
# The columns of numbers that [places] may have beside its populations.
FURTHER_COLUMNS = ["entrepreneur_share", OBSERVED, "observed_wage"]
# In logs, a smaller taste_scale was probably meant for utility in levels.
LEAST_SCALE = 0.1
# Two censuses whose totals differ by more than this factor are in different units.
MOST_TOTALS_RATIO = 50
# With fewer cities, a cloud of points says less than the table does.
FEWEST_TO_PLOT = 5
# The model has three Arrays over pairs of places. In round hundreds, the engine takes so many.
MOST_PLACES = int(np.sqrt(MOST_DATA / 3)) // 100 * 100


@overload
def build(economy: Inputs) -> Study: ...
@overload
def build(
    economy: Economy, values: Mapping[str, Any] | None = None, *, levers: Collection[str] = ()
) -> Model: ...
def build(
    economy: Economy | Inputs,
    values: Mapping[str, Any] | None = None,
    *,
    levers: Collection[str] = (),
) -> Model | Study:
    """The `Study` of a run's `Inputs`, as every model's `build` gives; or an economy's `Model`.

    Args:
        economy: The `Inputs`, or an `Economy`.
        values: For an economy, parameters in place of the paper's. Barriers named are estimated.
        levers: For an economy, what experiments may move: "entry", "quota", "mobility" or "size".
    """
    if isinstance(economy, Inputs):
        return _study(economy)
    return equilibrium_model(economy, values, levers=levers)


def read_economy(inputs: Inputs) -> Economy:
    """The economy of a run. All that can be is checked before its maps, which can take minutes."""
    utility = inputs.option("utility", UTILITIES[0])
    if utility not in UTILITIES:
        raise InputError(f"'options.utility' is '{utility}'. {suggestion(utility, UTILITIES)}")
    text = ["region"] if "regional_cost" in inputs.parameters else []
    places = inputs.places("population", text=text, optional=FURTHER_COLUMNS, persons=OBSERVED)
    if len(places) > MOST_PLACES:
        raise InputError(
            f"{inputs.path('places')} has {len(places):,} places. The cities model can have "
            f"{MOST_PLACES:,}. Merge the smallest."
        )
    for name in places.columns.intersection(FURTHER_COLUMNS):
        good = (places[name] > 0) & np.isfinite(places[name])
        inputs.require("places", good, name, "it is {}, but must be positive and finite")
    if utility == "logs" and 0 < (scale := inputs.parameters.get("taste_scale", 1)) < LEAST_SCALE:
        log.warning(
            "With utility in logs, a taste_scale of %g means that moves respond to real income "
            "with an elasticity of %.3g, where 1.5 is usual. Leave it out",
            scale,
            1 / scale,
        )
    totals = places.filter(["population", OBSERVED]).sum()
    if totals.max() > MOST_TOTALS_RATIO * totals.min():
        raise InputError(
            f"{inputs.path('places')}: population adds up to {totals.iloc[0]:,.0f}, but {OBSERVED} "
            f"to {totals.iloc[1]:,.0f}. Give both in the same unit."
        )
    for values in (inputs.parameters, inputs.parameters | inputs.start):
        check_values(values)
    population, abroad = places["population"], inputs.world()
    world = World(abroad.id, abroad.population) if abroad else None
    numeraire = inputs.numeraire(default=population.idxmax())
    columns = {name: places.get(name) for name in (*FURTHER_COLUMNS, "region")}
    return Economy(
        population, inputs.costs(), numeraire, world, **columns, log_utility=utility == "logs"
    )


def _study(inputs: Inputs) -> Study:
    economy = read_economy(inputs)
    model = equilibrium_model(economy, inputs.parameters)

    def counterfactual(data_only: bool) -> tuple[Any, ...]:
        levered = counterfactual_model(model, economy, () if data_only else LEVERS)
        return levered, partial(measures, economy), summary

    return Study(
        model,
        likelihood=[*inputs.likelihoods(rules(economy), TOTALS), *_prior(inputs, model)],
        places=place_columns(model, economy),
        experiments={
            name: update_wrapper(partial(each, economy), each) for name, each in EXPERIMENTS.items()
        },
        figures=figures,
        simulated_moments=table_three(model.moments, inputs.parameters),
        start=partial(start_model, model, economy),
        check_parameters=check_values,
        restore=partial(load_outcomes, model, economy),
        counterfactual=counterfactual,
    )


def _prior(inputs: Inputs, model: Model) -> list[Gaussian]:
    """With `barrier_spread`, the logs of the barriers are normal draws around zero."""
    if not inputs.has_option("barrier_spread"):
        return []
    spread = inputs.option("barrier_spread", 1.0)
    if not 0 < spread < np.inf:
        raise InputError(f"'options.barrier_spread' is {spread:g}. Give a positive number.")
    if all(each.fixed for each in model.pyomo.barrier.values()) and inputs.to_estimate:
        inputs.note_once(
            "barrier_spread acts only on barriers that are estimated: `barrier = 1.0`."
        )
    zeros = pd.Series(0.0, pd.Index(list(model.pyomo.cities), name="id"))
    return [Gaussian(lambda m, i: pyo.log(m.barrier[i]), zeros, std=spread, name="barrier_prior")]


def figures(result: ResultView) -> Iterator[Chart]:
    """Maps of where people move, of wages and of barriers; and both against a city's size."""
    assert result.model is not None
    cities = list(result.model.pyomo.cities)
    places = result.places.reindex(cities)
    before = result.table("inputs/places.csv").set_index("id")["population"].reindex(cities)
    people = places["population"]
    before *= people.sum() / before.sum()  # Observed populations have a total of their own.
    growth = 100 * (people / before - 1)
    real_wage = places["real_wage"] / (places["real_wage"] * people).sum() * people.sum()
    growth_label, wage_label = "change in population, %", "real wage, national mean = 1"

    if result.atlas:
        yield Chart(
            "Where people move",
            result.map(growth, growth_label, centre=0, sizes=people),
            f"From the initial populations to the equilibrium. {DOTS}",
        )
        yield Chart("Real wages", result.map(real_wage, wage_label, sizes=people), DOTS)
        staying = result.map(100 * places["stay_rate"], "stay rate, %", sizes=people)
        yield Chart("Who stays", staying, f"The share of a city's people who stay. {DOTS}")
        yield from _barriers(result, people)

    axes = result.axes("initial population", growth_label)
    axes.set_xscale("log")
    axes.axhline(0, color="grey", linewidth=0.8)
    yield Chart("Growth by city size", result.scatter(before, growth, axes))
    if len(cities) >= FEWEST_TO_PLOT:
        axes = result.axes("population", wage_label)
        axes.set_xscale("log")
        yield Chart("Real wage by city size", result.scatter(people, real_wage, axes))


def _barriers(result: ResultView, people: pd.Series) -> Iterator[Chart]:
    estimates = result.parameters["estimate"]
    barriers = estimates.filter(regex=r"^barrier\.").rename(lambda name: name.partition(".")[2])
    if result.model and len(barriers) > len(people) / 2:
        figure = result.map(barriers, "barrier", sizes=people)
        effect = (
            "divides the odds" if has_log_utility(result.model.pyomo) else "multiplies the cost"
        )
        caption = f"A city's barrier {effect} of moving there. {DOTS}"
        yield Chart("Barriers to entry", figure, caption, "estimates")
