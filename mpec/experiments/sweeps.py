"""Move one number through many values, outwards from its baseline in both directions."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from mpec.equilibrium.solution import Status
from mpec.experiments.bench import Bench
from mpec.experiments.comparison import Comparison
from mpec.experiments.journey import Arrival, travel
from mpec.experiments.results import Sweep
from mpec.experiments.trials import Trial

log = logging.getLogger(__name__)


def sweep(
    bench: Bench, first: Trial, name: str, trials: dict[float, Trial], centre: float
) -> Sweep:
    """`first` leads to where the sweep sets out, at which the swept value is `centre`."""
    start, rows, places = first.run(bench.levels), {}, {}
    notes = [*start.jumps, *[f"Before the sweep: {start.failure}."] * bool(start.cause)]
    sides = sorted(v for v in trials if v >= centre), sorted(v for v in trials if v < centre)[::-1]
    for side in sides:
        for value, end, news in _outwards(bench, start, side, trials):
            log.info("%s = %g: %s", name, value, end.status)
            rows[value] = {"status": str(end.status), "jumped": bool(end.jumps)}
            notes += [f"On the way to {name} = {value:g}: {sentence}" for sentence in news]
            if not end.cause:
                comparison, remarks = bench.compare(trials[value], end)
                rows[value] |= _row(comparison)
                places[value] = comparison.places()
                notes += remarks[len(end.jumps) :]
    table = pd.DataFrame.from_dict(rows, "index").sort_index().rename_axis(name)
    by_place = pd.concat(dict(sorted(places.items())), names=[name]) if places else pd.DataFrame()
    return Sweep(table, by_place, tuple(dict.fromkeys(notes)))


def _outwards(
    bench: Bench, end: Arrival, values: Sequence[float], trials: dict[float, Trial]
) -> Iterator[tuple[float, Arrival, list[str]]]:
    """Each value's equilibrium from the one before, and what happened between them."""
    for value in values:
        trial, news = trials[value], []
        # A failed check ends no branch.
        if end.status in (Status.CONVERGED, Status.INVALID):
            goal = trial.stage.goal(trial.stage.enter(bench.levels), trial.moves)
            further = travel(trial.stage, end.point, goal, trial.rules)
            news = [*further.jumps, *[f"{further.failure}."] * bool(further.cause)]
            end = replace(further, jumps=end.jumps + further.jumps)
        yield value, end, news


def _row(comparison: Comparison) -> dict[str, float]:
    row = {}
    for name, total in comparison.totals().iterrows():
        row[name] = total["value"]
        row |= {f"{name}_{key}": total[key] for key in total.index if key.startswith("pct")}
    for name, number in comparison.summary().iterrows():
        row |= {name if key == "value" else f"{name}_{key}": number[key] for key in number.index}
    return row
