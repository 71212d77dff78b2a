"""What a result reports, and what an experiment compares: section 5."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpec.arrays import Floats, Indices
from mpec.study.parts.inequality import gini

BY_PLACE = ("welfare", "population", "real_wage", "real_income", "entrants")
RICHEST = 10
# A net flow of less than this share of the people gives erratic percentages.
SLIGHT_FLOW = 0.02
# A smaller baseline is rounding error, and has no percentage change.
LEAST_BASELINE = 1e-6


def place_outcomes(m: Any) -> dict[str, Any]:
    """The outcomes that are reported of each place."""
    return {name: m.component(name) for name in BY_PLACE}


def national_outcomes(m: Any) -> dict[str, Any]:
    """The nation's outcomes: per head, but for the entrants.

    The paper's `national_welfare` weights each place by the people who end there. The
    `national_expected_utility` is that of a person who has yet to draw tastes.
    """
    people = sum(m.initial_population.values())

    def mean(values: Any, weights: Any) -> Any:
        return sum(values[j] * weights[j] for j in m.places) / people

    return {
        "national_welfare": mean(m.welfare, m.population),
        "national_expected_utility": mean(m.expected_utility, m.initial_population),
        "national_real_income": mean(m.real_income, m.population),
        "national_entrants": sum(m.entrants.values()),
    }


def experiment_outcomes(m: Any) -> dict[str, Any]:
    """The outcomes that an experiment compares, of places and of the nation."""
    return place_outcomes(m) | national_outcomes(m)


def distribution(
    born: Floats, before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, float]:
    """An experiment's effects on inequality, and on net migration to the richest places.

    The paper's Gini is of places' real wages. Two more weight by people. Wages include the
    subsidies that residents pay for, so real income is the better guide.
    """
    # As arrays, since intervals call this for each of the frictions' errors.
    old, new = ({x: each[x].to_numpy() for x in BY_PLACE} for each in (before, after))
    found = {"gini_pct": _percent(*(gini(each["real_wage"]) for each in (old, new)))}
    for name, of in (("gini_by_people_pct", "real_wage"), ("income_gini_pct", "real_income")):
        found[name] = _percent(*(gini(each[of], each["population"]) for each in (old, new)))
    richest = _richest(old["real_wage"])
    natives, *people = (x[richest].sum() for x in (born, old["population"], new["population"]))
    return found | {
        "flow_to_richest_baseline": people[0] - natives,
        "flow_to_richest_pct": _percent(*(each - natives for each in people)),
        "people_of_richest_pct": _percent(*people),
    }


def flow_notes(m: Any) -> list[str]:
    """A note if, in a solved baseline, the flow to the richest places is too slight to compare."""
    richest = [
        m.places.at(n + 1) for n in _richest(np.array([x() for x in m.real_wage.values()])).tolist()
    ]
    born = sum(m.initial_population[j] for j in richest)
    flow = abs(sum(m.population[j].value for j in richest) - born)
    note = (
        f"The net flow to the richest places is under {SLIGHT_FLOW:.0%} of their people, so its "
        "percentage change says little. people_of_richest_pct is the steadier measure."
    )
    return [note] if LEAST_BASELINE < flow < SLIGHT_FLOW * born else []


def _richest(real_wage: Floats) -> Indices:
    """The ten places with the highest real wage, or at most half of all."""
    return np.argsort(-real_wage, kind="stable")[: min(RICHEST, len(real_wage) // 2)]


def _percent(old: float, new: float) -> float:
    """The change, in percent of the baseline's size."""
    return 100 * (new - old) / abs(old) if abs(old) > LEAST_BASELINE else float("nan")
