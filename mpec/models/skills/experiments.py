"""Change the mix of workers, and see wages, unit costs and the location of firms move."""

import math

from mpec.errors import InputError, suggestion
from mpec.experiments.change import Change
from mpec.experiments.results import Experiment
from mpec.models.skills.outcomes import experiment_outcomes
from mpec.study.lab import Lab


def education(lab: Lab) -> Experiment:
    """Make one type of worker more common in one region.

    By default the last type is doubled against the others, where it is scarcest.
    """
    m = lab.result.model.pyomo
    kind = _one_of(lab, "type", list(m.types), m.types.last())
    regions = [r for r in m.regions if (r, kind) in m.markets]
    scarcest = min(regions, key=lambda r: m.frequency[r, kind]())
    region = _one_of(lab, "region", list(m.regions), scarcest)
    if region not in regions:
        raise InputError(
            f"{region} has no workers of the type {kind}, so the data do not show its demand for "
            "them. Choose another options.region or options.type."
        )
    if not 0 < (factor := lab.inputs.option("factor", 2.0)) < math.inf:
        raise InputError(f"options.factor is {factor:g}. Give a positive number.")
    lab.inputs.notes.append(
        f"In {region}, workers of the type {kind} are {factor:g} times as many for each of the "
        "others. The population is the same."
    )
    return _run(lab, Change(scale={"supply": {(region, kind): factor}}))


def equal_mix(lab: Lab) -> Experiment:
    """Give every region the nation's mix of the types that it has."""
    m = lab.result.model.pyomo
    national = dict.fromkeys(m.types, 0.0)
    for r, i in m.markets:
        national[i] += m.population[r] * m.frequency[r, i]()
    supply = {(r, i): national[i] for r, i in m.markets}
    return _run(lab, Change(set={"supply": supply}))


EXPERIMENTS = {"education": education, "equal-mix": equal_mix}


def _run(lab: Lab, change: Change) -> Experiment:
    return lab.baseline(outcomes=experiment_outcomes).run(change)


def _one_of(lab: Lab, name: str, known: list[str], default: str) -> str:
    # With no default of its own, an id such as 5 is taken as a number or as text.
    given = lab.inputs.option(name, None)
    chosen = default if given is None else str(given)
    if chosen not in known:
        raise InputError(
            f"options.{name} is '{chosen}', which the data lack. {suggestion(chosen, known)}"
        )
    return chosen
