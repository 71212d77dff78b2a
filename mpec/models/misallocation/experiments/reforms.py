"""Changes to the distribution of frictions, and the baselines that they are measured from."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

import mpec
from mpec.models.misallocation.distribution import Frictions
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.model import equilibrium_model
from mpec.models.misallocation.moments import WEDGES
from mpec.models.misallocation.outcomes import flow_notes, flows, inequality, outcomes
from mpec.study.parts.options import within

PAPER_STEP, PAPER_SHARE = 0.01, 0.1
# The odds of moving are multiplied by this to stop migration.
NO_ODDS = 1e-14
HEADLINES = {
    "welfare": "national_welfare_pct",
    "entry": "national_entrants_pct",
    "gini": "gini_pct",
    "flow_to_richest": "flow_to_richest_pct",
}


@dataclass(frozen=True)
class Reform:
    """Moves parameters by `step`, or by that share of themselves, to no farther than zero."""

    step: float = PAPER_STEP
    proportional: bool = False
    notes: list[str] = field(default_factory=list, compare=False)

    @classmethod
    def of(cls, lab: mpec.Lab) -> "Reform":
        step = within(lab.inputs, "step", PAPER_STEP, 0)
        return cls(step, lab.inputs.option("proportional", False), lab.inputs.notes)

    def change(self, economy: Economy, kind: str, wedges: tuple[str, ...] = WEDGES) -> mpec.Change:
        """`kind` is `"dispersion"`, `"correlation"` or `"mean"`."""
        names = [f"{wedge}_{kind}" for wedge in wedges]
        frictions = {
            place: each._replace(**{name: self._moved(getattr(each, name)) for name in names})
            for place, each in economy.frictions.items()
        }
        sizes = [abs(getattr(each, name)) for each in economy.frictions.values() for name in names]
        short = sum(self._cut(size) > size for size in sizes)
        if short and wedges == WEDGES:
            self.notes.append(
                f"{short} of the {len(sizes)} {kind}s stop at zero, short of the step of "
                f"{self.step:g}. Elasticities still divide by the whole step."
            )
        return with_frictions(economy, frictions)

    def sources(self, economy: Economy, source: str) -> list[str]:
        """Where the paper prints this reform's effects: nowhere, unless it is the paper's own."""
        if self == Reform():
            return ["table D.3" if economy.has_means else source]
        is_papers = self == Reform(PAPER_SHARE, proportional=True) and not economy.has_means
        return [f"{source} in proportion"] if is_papers else []

    def elasticities(self, result: mpec.Experiment) -> pd.Series:
        """To a rise in the parameters, as the paper prints them. A gain here is negative."""
        return -headlines(result) / (100 * self.step)

    def _moved(self, value: float) -> float:
        return math.copysign(max(abs(value) - self._cut(value), 0), value)

    def _cut(self, value: float) -> float:
        return self.step * abs(value) if self.proportional else self.step


def with_frictions(economy: Economy, frictions: dict[str, Frictions]) -> mpec.Change:
    return mpec.Change(data=equilibrium_model(replace(economy, frictions=frictions)))


def baseline_of(lab: mpec.Lab, model: mpec.Model) -> mpec.Baseline:
    born = pd.Series(model.pyomo.initial_population.extract_values())
    lab.inputs.notes += flow_notes(model.pyomo)
    return lab.baseline(model, outcomes, partial(_summary, born))


def without_migration(lab: mpec.Lab, model: mpec.Model, baseline: mpec.Baseline) -> mpec.Baseline:
    """The same economy with moving so dear that everyone stays where they began."""
    factor = NO_ODDS ** (-1 / model.pyomo.migration_elasticity.value)
    closed = baseline.run(mpec.Change(scale={"migration_cost": factor}), jump=lab.may_jump)
    with model.restored():
        closed.load(model)
        return baseline_of(lab, model)


def headlines(result: mpec.Experiment) -> pd.Series:
    """The percentage changes that the paper's tables show."""
    totals = pd.concat([result.totals["pct"].add_suffix("_pct"), result.summary["value"]])
    return totals[list(HEADLINES.values())].set_axis(list(HEADLINES))


def _summary(born: pd.Series, before: Any, after: Any) -> dict[str, float]:
    return inequality(before, after) | flows(born, before, after)
