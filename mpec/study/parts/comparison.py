"""A paper's findings beside a run's, under the paper's own choices and under the run's."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import pandas as pd

from mpec.errors import InputError, listing
from mpec.experiments.results import Titled

__all__ = ["beside_paper"]

PAPER, PAPERS_CHOICES, THIS_RUN = "paper", "papers_choices", "this_run"
ENDS = ("lower", "upper")

Findings: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame


def beside_paper(
    published: Mapping[str, float] | pd.Series,
    choices: Mapping[str, Mapping[str, Any]],
    measure: Callable[[dict[str, Any]], Findings],
) -> dict[str, Titled]:
    """The tables `comparison` and `choices`, as a `Bundle` takes them, with a row for a finding.

    The first has the paper's figure, ours under all of its choices, and ours as the run stands.
    The second takes each choice alone, to show which of them makes the difference.

    Args:
        published: The paper's figures by finding. Those that are not measured are left out.
        choices: By label, the options in which the paper differs, with its values.
        measure: Gives the findings under some options, which are none for the run as it stands:
            numbers by name, or a table with their `value`, and any `lower` and `upper`.
    """
    require_labels(choices)
    together = {name: value for options in choices.values() for name, value in options.items()}
    for label, options in choices.items():
        if clashes := [name for name in options if options[name] != together[name]]:
            raise InputError(
                f"The choice '{label}' and a later one give options.{clashes[0]} different values, "
                "so they cannot be taken together. Make them one choice."
            )
    alone = {label: dict(options) for label, options in choices.items()}
    cases = {THIS_RUN: {}, **alone, PAPERS_CHOICES: together}
    found = dict[str, pd.DataFrame]()
    for label, options in cases.items():
        same = next((found[other] for other in found if cases[other] == options), None)
        found[label] = _as_table(measure(options)) if same is None else same

    def table(*labels: str) -> pd.DataFrame:
        columns = {label: found[label]["value"] for label in labels}
        for label in labels:
            ends = found[label].filter(ENDS).dropna(axis="columns", how="all")
            columns |= {f"{label}_{end}": ends[end] for end in ends}
        ours = pd.concat(columns, axis="columns").rename_axis("finding")
        ours.insert(0, PAPER, pd.Series(published, dtype=float))
        return ours

    return {
        "comparison": Titled(
            "The paper's findings, ours under its choices, and ours in this run",
            table(PAPERS_CHOICES, THIS_RUN),
        ),
        "choices": Titled("This run with each of the paper's choices alone", table(*cases)),
    }


def require_labels(labels: Collection[str]) -> None:
    """Refuse those `labels` of cases that would replace a column of the comparison."""
    if taken := [x for x in (PAPER, PAPERS_CHOICES, THIS_RUN) if x in labels]:
        raise InputError(f"The table has a column {listing(taken)} already. Use another label.")


def _as_table(findings: Findings) -> pd.DataFrame:
    if isinstance(findings, pd.DataFrame):
        return findings
    return pd.Series(findings, dtype=float).to_frame("value")
