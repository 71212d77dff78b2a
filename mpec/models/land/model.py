"""The land model as a study: its data, equilibrium, moments, outcomes and experiments."""

import math
from itertools import product

import pandas as pd
import pyomo.environ as pyo

import mpec
from mpec.models.land import outcomes, sorting, wedges
from mpec.models.land.economy import Economy
from mpec.models.land.experiments import Experiments
from mpec.models.land.figures import figures
from mpec.models.land.markets import BACKED_OUT, equilibrium
from mpec.models.land.moments import declare_moments
from mpec.models.land.sources import read_sources
from mpec.models.land.survey import Survey
from mpec.models.land.tables import tables
from mpec.models.land.targets import moment_name, samples, size_bins
from mpec.study.parts.options import within

OF_CITIES = ("agglomeration", "complementarity", "land_on_size")
# Five for each of a sector's moments.
FEWEST_DRAWS = 130


def build(inputs: mpec.Inputs) -> mpec.Study:
    sources = read_sources(inputs)
    economy = sources.survey.economy
    nodes = within(inputs, "nodes", 16, 7, 257)
    draws = within(inputs, "draws", 400, FEWEST_DRAWS - 1, math.inf)
    model, targets = land_model(sources.survey, nodes, draws)
    return mpec.Study(
        model,
        targets=targets,
        places=outcomes.by_class(model.pyomo),
        functions=outcomes.totals(model.pyomo, economy),
        experiments=Experiments(sources).by_name(),
        hold=BACKED_OUT,
        tables=lambda: tables(model.pyomo, sources),
        figures=figures,
    )


def land_model(survey: Survey, nodes: int, draws: int) -> tuple[mpec.Model, list[mpec.Sample]]:
    """The model, with its wedges started at what the firms show, and the targets for it."""
    m, bins = equilibrium(survey.economy, nodes), size_bins(survey)
    moments, targets = declare_moments(m, survey, bins), samples(survey, bins, draws)
    checks = [m.goods_market, m.smooth_sizes, *sorting.declare_accuracy(m, survey.economy)]
    for check in checks:
        check.deactivate()
    names = [*sorting.PARAMETERS, *wedges.PARAMETERS]
    if not survey.economy.has_cities:
        for name in OF_CITIES:
            m.component(name).fix()
            names.remove(name)
    model = mpec.Model(m, parameters=map(m.component, names), moments=moments, checks=checks)
    _start_at(pd.concat([sample.targets for sample in targets]), model, survey.economy)
    return model, targets


def _start_at(data: pd.Series, model: mpec.Model, economy: Economy) -> None:
    """Wedges that ignored the size of firms could imply subsidies that no economy can pay."""
    model.set_parameters(data[data.index.isin(model.parameters)])
    for sector, wedge in product(economy.sectors.index, ("capital", "output")):
        name = moment_name(f"value_added_on_{wedge}", sector)
        slope = (data[name] - pyo.value(model.moments[name])) / (economy.constants.elasticity - 1)
        model.set_parameters({f"productivity_on_{wedge}.{sector}": slope})
