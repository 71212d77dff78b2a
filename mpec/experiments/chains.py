"""Run chains of trials, each from the baseline, on a pool of workers and with a checkpoint."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.equilibrium.solution import Status
from mpec.estimation.checkpoints import Checkpoint, system_marks
from mpec.experiments.journey import Arrival, travel
from mpec.experiments.trials import Trial
from workpool import Pool

log = logging.getLogger(__name__)

# Fewer are done here sooner than local workers could be sent the model.
MANY = 6


def run_chains(
    baseline: pd.Series,
    chains: Sequence[Sequence[Trial]],
    pool: Pool | None,
    checkpoint: Path | str | None,
) -> list[list[Arrival]]:
    """Where each trial ends. Those of a chain share a stage, and each goes on from the last."""
    kept = [Checkpoint(checkpoint, *_marks(baseline, chain)) for chain in chains if checkpoint]
    found = {n: _unpacked(stored) for n, each in enumerate(kept) if (stored := each.load("ends"))}
    pending = [number for number in range(len(chains)) if number not in found]
    if pool is None or (pool.scheduler is None and len(pending) < MANY):
        pool = Pool(1)
    for at, ends in pool.map(_run, (baseline, chains), pending):
        found[pending[at]] = ends
        if kept:
            kept[pending[at]].store("ends", **_packed(ends))
        log.info("%d of %d paths are followed", len(found), len(chains))
    return [found[number] for number in range(len(chains))]


def _run(shared: tuple[pd.Series, Sequence[Sequence[Trial]]], number: int) -> list[Arrival]:
    baseline, chains = shared
    first, *others = chains[number]
    ends = [end := first.run(baseline)]
    for trial in others:
        # A failed check ends no branch.
        if end.status in (Status.CONVERGED, Status.INVALID):
            goal = trial.stage.goal(trial.stage.enter(baseline), trial.moves)
            further = travel(trial.stage, end.point, goal, trial.rules)
            end = replace(further, jumps=end.jumps + further.jumps)
        ends.append(end)
    return ends


def _marks(baseline: pd.Series, chain: Sequence[Trial]) -> list[Any]:
    stage = chain[0].stage
    start, checks = stage.enter(baseline), stage.system.checks.kernel
    plans = [(trial.moves, trial.rules) for trial in chain]
    checked = checks.at(start, stage.system.ranks(start)).values
    return [*system_marks(stage.path, start), checked, plans]


def _packed(ends: list[Arrival]) -> dict[str, Any]:
    rest = [asdict(end) | {"point": None} for end in ends]
    return {"points": np.array([end.point for end in ends]), "rest": json.dumps(rest)}


def _unpacked(stored: dict[str, Any]) -> list[Arrival]:
    return [
        Arrival(point, rest["done"], Status(rest["status"]), rest["cause"], tuple(rest["jumps"]))
        for point, rest in zip(stored["points"], json.loads(str(stored["rest"])), strict=True)
    ]
