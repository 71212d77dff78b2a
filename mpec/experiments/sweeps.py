"""Move one number through many values, outwards from its baseline in both directions."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from mpec.audit.findings import Finding
from mpec.equilibrium.branch import End
from mpec.experiments.counterfactual import Counterfactual, solve_chains
from mpec.experiments.outcomes import Comparison
from mpec.experiments.results import Sweep
from workpool import Pool

# Each value is an equilibrium, so more are likely a slip.
MOST_VALUES = 1000
# Values that follow on from each other, as one task for a worker.
CHAIN_LENGTH = 12
MOST_KEPT = 2 * CHAIN_LENGTH  # With 279 cities and every outcome, a comparison takes 25 MB.


def sweep(
    name: str,
    first: Counterfactual,
    centre: float,
    cases: Mapping[float, Counterfactual],
    compare: Callable[[Counterfactual, End], Comparison],
    pool: Pool | None,
    checkpoint: Path | str | None,
    needs_factors: bool,
) -> Sweep:
    """The tables of the `cases`, which set out from `first`, where `name` is at `centre`.

    If `compare` `needs_factors`, it is called as each end is reached.
    """
    compared: dict[int, Comparison] = {}

    def keep(case: Counterfactual, end: End) -> None:
        compared[id(case)] = compare(case, end)

    sides = sorted(v for v in cases if v >= centre), sorted(v for v in cases if v < centre)[::-1]
    runs = [side[n : n + CHAIN_LENGTH] for side in sides for n in range(0, len(side), CHAIN_LENGTH)]
    paths = [[first, *(cases[v] for v in run)] for run in runs]
    chains = solve_chains(paths, pool, checkpoint, keep if needs_factors else None)
    rows, places, notes = {}, {}, list[str]()
    system, worst, cautions = first.system, list[float](), tuple[Finding, ...]()
    for values, (before, *ends) in zip(runs, chains, strict=True):
        notes += before.jumps
        if before.cause:
            notes.append(f"Before the sweep: {before.failure}.")
        for value, end in zip(values, ends, strict=True):
            rows[value] = {"status": str(end.status), "jumped": bool(end.jumps)}
            news = list(end.jumps[len(before.jumps) :])
            if end.cause and end.cause != before.cause:
                news.append(f"{end.failure}.")
            notes += [f"On the way to {name} = {value:g}: {sentence}" for sentence in news]
            if not end.cause:
                comparison = compared.pop(id(cases[value]), None) or compare(cases[value], end)
                piece = system.piece_at(end.point)
                worst.append(piece.rows.violations(piece.at(end.point).values).max(initial=0))
                rows[value] |= _row(comparison)
                places[value] = comparison.places()
                notes += comparison.notes
                cautions = comparison.cautions or cautions
                notes += [f"At {name} = {value:g}, {each}" for each in comparison.switches]
            before = end
    table = pd.DataFrame.from_dict(rows, "index").sort_index().rename_axis(name)
    by_place = pd.concat(dict(sorted(places.items())), names=[name]) if places else pd.DataFrame()
    stable = True if first.stable and len(system.states) and places else None
    residual = max(worst, default=None)
    return Sweep(table, by_place, tuple(dict.fromkeys(notes)), residual, stable, cautions)


def _row(comparison: Comparison) -> dict[str, float]:
    row = {}
    for name, total in comparison.totals().iterrows():
        row[name] = total["value"]
        row |= {f"{name}_{key}": total[key] for key in total.index if key.startswith("pct")}
    for name, number in comparison.summary().iterrows():
        row |= {name if key == "value" else f"{name}_{key}": number[key] for key in number.index}
    return row
