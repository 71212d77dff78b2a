"""A few findings of the accounting, under each of several sets of options.

The table `findings` names each by its `finding`. It is a `measure` of a `force`, in one `sector` or
in all, over the period that begins in the year `start`. The column `paper` may be empty.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mpec.audit.findings import CAUTION
from mpec.errors import InputError, listing
from mpec.experiments.results import Bundle
from mpec.models.trade.calibration import Calibration
from mpec.models.trade.decomposition import MEASURES, History
from mpec.models.trade.equations import TradeModel
from mpec.models.trade.forces import ALL, SHOCK, in_sector, main_forces
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.comparison import (
    PAPER,
    PAPERS_CHOICES,
    THIS_RUN,
    beside_paper,
    require_labels,
)

KEYS = ["start", "force", "sector", "measure"]


def paper(calibration: Calibration, model: TradeModel, lab: Lab) -> Bundle:
    """A paper's findings beside this run's, under its choices and under the run's own."""
    choices, said = _cases(lab.inputs, "choices"), list[str]()

    def measure(options: Mapping[str, Any]) -> pd.Series:
        alike = (name for name in choices if choices[name] == options)
        label = next(alike, PAPERS_CHOICES) if options else THIS_RUN
        return _measure(History(calibration, model, lab, options), lab.inputs, label, said)

    tables = beside_paper(_published(lab.inputs), choices, measure)
    return Bundle(tables=tables, notes=tuple(said))


def robustness(calibration: Calibration, model: TradeModel, lab: Lab) -> Bundle:
    """Some findings of the accounting in this run, and with other options or sources."""
    cases: dict[str, Any] = {THIS_RUN: {}} | _cases(lab.inputs, "cases")
    table, said = _published(lab.inputs).to_frame(), list[str]()
    for label, options in cases.items():
        table[label] = _measure(History(calibration, model, lab, options), lab.inputs, label, said)
    return Bundle(tables={"findings": ("The findings in each case", table)}, notes=tuple(said))


def _published(inputs: Inputs) -> pd.Series:
    rows = inputs.table("findings", keys="finding", numbers=PAPER, may_be_empty=True)
    return rows.set_index("finding")[PAPER]


def _cases(inputs: Inputs, name: str) -> dict[str, Any]:
    cases: dict[str, Any] = inputs.option(name, {})
    if not cases or not all(isinstance(options, dict) for options in cases.values()):
        raise InputError(
            f"options.{name} must give some of the run's options under each label. Write the like "
            f"of options.{name}.elastic = {{ trade_elasticity = 8 }}."
        )
    require_labels(cases)
    return cases


def _measure(history: History, inputs: Inputs, label: str, said: list[str]) -> pd.Series:
    """The findings in the case `label`, whose new notes join those `said`."""
    rows = inputs.table("findings", keys="finding", text=KEYS, numbers=[])
    economy = history.model(history.years[-1]).economy
    forces = main_forces(economy)
    starts: list[Any] = history.years[:-1]
    known = starts, list(forces), [ALL, *economy.sectors], [*MEASURES, SHOCK]
    for key, names in zip(KEYS, known, strict=True):
        complaint = f"'{{}}' is none of {listing(names, len(names))}. Correct it"
        inputs.require("findings", rows[key].isin(names), key, complaint)
    found = {}
    for finding, start, name, sector, measure in rows[["finding", *KEYS]].to_numpy():
        period, force = history.period(start), in_sector(economy, forces[name], sector)
        found[finding] = period.shock(force) if measure == SHOCK else period.effects(force)[measure]
    notes = [f"The years are {listing(history.years)}.", *history.notes]
    if still := [name for name in found if pd.isna(found[name])]:
        notes.append(
            f"The force does not change, or the run lacks the measure, in {listing(still)}."
        )
    if label == PAPERS_CHOICES:  # It takes every choice, so their notes need no repeating.
        notes = [note for note in notes if not any(each.endswith(note) for each in said)]
    said += [x if label == THIS_RUN else f"{label}: {x}" for x in notes if x not in said]
    # The cases share the fault, so the first speaks for them all.
    if not any(note.startswith(CAUTION) for note in said):
        said += [f"{caution} These figures are of {label}." for caution in history.cautions()]
    return pd.Series(found).rename_axis("finding")
