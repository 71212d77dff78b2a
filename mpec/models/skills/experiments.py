"""Change the mix of workers, and see wages, unit costs and the location of firms move."""

from mpec.errors import InputError
from mpec.experiments.change import Change
from mpec.experiments.results import Experiment
from mpec.models.skills.outcomes import experiment_outcomes
from mpec.study.lab import Lab
from mpec.study.parts.options import id_among, within


def education(lab: Lab) -> Experiment:
    """Make one type of worker more common in one region.

    By default the last type is doubled against the others, where it is scarcest.
    """
    m = lab.result.model.pyomo
    kind = id_among(lab.inputs, "type", list(m.types), m.types.last())
    regions = [r for r in m.regions if (r, kind) in m.markets]
    scarcest = min(regions, key=lambda r: m.frequency[r, kind]())
    region = id_among(lab.inputs, "region", list(m.regions), scarcest)
    if region not in regions:
        raise InputError(
            f"{region} has no workers of the type {kind}, so the data do not show its demand for "
            "them. Choose another options.region or options.type."
        )
    factor = within(lab.inputs, "factor", 2.0, 0)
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
