"""The experiments of section 7 of Fei (2020), and the efficient benchmark."""

from dataclasses import replace

import numpy as np

from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment, Sweep
from mpec.models.land.data import Sources
from mpec.models.land.equations import POLICIES
from mpec.models.land.outcomes import distribution
from mpec.study.lab import Lab
from mpec.study.parts.options import within

NO_LAND_WEDGES = {"land_wedge": 0.0}
SIMULATED = "The firms behind these results are simulated, so they are no evidence about China."


def no_land_wedges(sources: Sources, lab: Lab) -> Bundle:
    """Every firm pays the market rent for land."""
    result = _baseline(sources, lab).run(Change(set=NO_LAND_WEDGES))
    return _bundle(sources, "no-land-wedges", result, {})


def land_and_migration(sources: Sources, lab: Lab) -> Bundle:
    """Land wedges go, and the cost of migration falls by steps to none."""
    steps = within(lab.inputs, "steps", 4, 0)
    baseline, given = _baseline(sources, lab), sources.survey.economy.constants
    cost, epsilon = given.migration_cost, given.migration_elasticity
    both = baseline.run(Change(set=NO_LAND_WEDGES | {"migration_cost": 1.0}))
    costs = np.linspace(cost, 1, steps + 1)
    path = baseline.sweep("migration_cost", costs, Change(set=NO_LAND_WEDGES))
    land_alone = path.table["national_welfare"][cost]
    further = 100 * (both.totals["value"]["national_welfare"] / land_alone - 1)
    more = {"further_welfare_pct": further}
    bundle = _bundle(sources, "land-and-migration", both, more, steps=path)
    # Without this note, the gain would pass for one from a better allocation of workers.
    tastes = 100 * ((2 / (1 + cost**-epsilon)) ** (1 / epsilon) - 1)
    note = (
        f"Free migration adds {further:.1f}% to welfare. Even if all cities were alike it "
        f"would add {tastes:.1f}%, as more workers could follow their tastes."
    )
    return replace(bundle, notes=(*bundle.notes, note))


def no_wedges(sources: Sources, lab: Lab) -> Bundle:
    """The wedges on land, capital and output all go: the efficient benchmark."""
    result = _baseline(sources, lab).run(Change(set=dict.fromkeys(POLICIES, 0.0)))
    return _bundle(sources, "no-wedges", result, {})


def _baseline(sources: Sources, lab: Lab) -> Baseline:
    return lab.baseline(summary=distribution if sources.survey.economy.has_cities else None)


def _bundle(
    sources: Sources, name: str, main: Experiment, more: dict[str, float], **cases: Sweep
) -> Bundle:
    totals = main.totals["pct"].add_suffix("_pct").to_dict() | more
    totals |= main.summary["value"].to_dict()
    tables = {}
    if (compared := sources.beside_paper(name, totals)) is not None:
        tables["paper"] = "From simulated firms, beside the paper's results", compared
    return Bundle(main, cases, tables, totals, () if sources.truth is None else (SIMULATED,))


EXPERIMENTS = {
    "no-land-wedges": no_land_wedges,
    "land-and-migration": land_and_migration,
    "no-wedges": no_wedges,
}
