"""Change the mix of workers, and see wages, unit costs and the location of firms move."""

import pandas as pd

from mpec.errors import InputError
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment
from mpec.models.skills.outcomes import experiment_outcomes
from mpec.models.skills.paper import paper
from mpec.study.lab import Lab
from mpec.study.parts.options import id_among, within

# A common value for trade, and the trade model's default. The paper has no such parameter.
USUAL_TRADE_ELASTICITY = 4.0
FIXED_MEAN_WAGE = (
    "In the paper's closure, spending on a region's goods is fixed, so its mean wage cannot move: "
    "this is no return to education. It can move if the run has an options.trade_elasticity, and "
    "the experiment closures sets the two side by side."
)


def education(lab: Lab) -> Experiment:
    """Make one type of worker more common in one region.

    By default the last type is doubled against the others, where it is scarcest.
    """
    return _run(lab, _more_of_a_type(lab)[1])


def closures(lab: Lab) -> Bundle:
    """Run `education` in the paper's closure, and with sales that follow a region's costs."""
    region, change = _more_of_a_type(lab)
    own = lab.result.run.settings.options.get("trade_elasticity", 0)
    elasticity = within(lab.inputs, "trade_elasticity", float(own or USUAL_TRADE_ELASTICITY), 0)
    cases = {}
    for name, value in {"paper": 0, "trade": elasticity}.items():
        other = lab if value == own else lab.variant({"trade_elasticity": value})
        baseline = other.baseline(
            outcomes=lambda m: {"mean_wage": m.mean_earnings} | experiment_outcomes(m)
        )
        cases[name] = baseline.run(change)
    rows = pd.DataFrame(
        {name: x.places.loc[region].filter(like="_pct") for name, x in cases.items()}
    )
    title = f"{region}, in the paper's closure and with a trade elasticity of {elasticity:g}"
    return Bundle(cases=cases, tables={"closures": (title, rows.rename_axis("outcome"))})


def _more_of_a_type(lab: Lab) -> tuple[str, Change]:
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
    return region, Change(scale={"supply": {(region, kind): factor}})


def equal_mix(lab: Lab) -> Experiment:
    """Give every region the nation's mix of the types that it has."""
    m = lab.result.model.pyomo
    national = dict.fromkeys(m.types, 0.0)
    for r, i in m.markets:
        national[i] += m.population[r] * m.frequency[r, i]()
    supply = {(r, i): national[i] for r, i in m.markets}
    return _run(lab, Change(set={"supply": supply}))


EXPERIMENTS = {"education": education, "closures": closures, "equal-mix": equal_mix, "paper": paper}


def _run(lab: Lab, change: Change) -> Experiment:
    if not hasattr(lab.result.model.pyomo, "baseline_sales"):
        lab.inputs.notes.append(FIXED_MEAN_WAGE)
    return lab.baseline(outcomes=experiment_outcomes).run(change)
