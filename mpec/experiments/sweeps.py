"""Move one number through many values, outwards from its baseline in both directions."""

import pandas as pd

from mpec.experiments.bench import Bench
from mpec.experiments.comparison import Comparison
from mpec.experiments.results import Sweep
from mpec.experiments.trials import Trial

# Values that follow on from each other, as one task.
IN_A_CHAIN = 12


def sweep(
    bench: Bench, first: Trial, name: str, trials: dict[float, Trial], centre: float
) -> Sweep:
    """`first` leads to where the sweep sets out, at which the swept value is `centre`."""
    sides = sorted(v for v in trials if v >= centre), sorted(v for v in trials if v < centre)[::-1]
    runs = [side[n : n + IN_A_CHAIN] for side in sides for n in range(0, len(side), IN_A_CHAIN)]
    chains = bench.arrivals([[first, *map(trials.__getitem__, values)] for values in runs])
    rows, places, notes = {}, {}, list[str]()
    system, worst = first.stage.system, list[float]()
    for values, (before, *ends) in zip(runs, chains, strict=True):
        notes += [*before.jumps, *[f"Before the sweep: {before.failure}."] * bool(before.cause)]
        for value, end in zip(values, ends, strict=True):
            rows[value] = {"status": str(end.status), "jumped": bool(end.jumps)}
            news = list(end.jumps[len(before.jumps) :])
            news += [f"{end.failure}."] * bool(end.cause and end.cause != before.cause)
            notes += [f"On the way to {name} = {value:g}: {sentence}" for sentence in news]
            if not end.cause:
                comparison, remarks = bench.compare(trials[value], end)
                worst.append(system.rows.violations(system.at(end.point).values).max(initial=0))
                rows[value] |= _row(comparison)
                places[value] = comparison.places()
                notes += remarks[len(end.jumps) :]
            before = end
    table = pd.DataFrame.from_dict(rows, "index").sort_index().rename_axis(name)
    by_place = pd.concat(dict(sorted(places.items())), names=[name]) if places else pd.DataFrame()
    stable = True if first.rules.stable and len(system.states) and places else None
    return Sweep(table, by_place, tuple(dict.fromkeys(notes)), max(worst, default=None), stable)


def _row(comparison: Comparison) -> dict[str, float]:
    row = {}
    for name, total in comparison.totals().iterrows():
        row[name] = total["value"]
        row |= {f"{name}_{key}": total[key] for key in total.index if key.startswith("pct")}
    for name, number in comparison.summary().iterrows():
        row |= {name if key == "value" else f"{name}_{key}": number[key] for key in number.index}
    return row
