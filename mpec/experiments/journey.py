"""The way from the baseline to a counterfactual, and what may be done where its branch ends."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.branch import End, follow
from mpec.equilibrium.dynamics import reach
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.experiments.stage import Stage
from mpec.solvers.continuation import perturbed

# How far beyond the end of a branch the motion sets out, as a share of the whole way.
OVERSHOOT = 0.01
MOST_JUMPS = 20


@dataclass(frozen=True)
class Rules:
    """`stable` ends a branch where it loses stability. `jump` lets the motion go on from there."""

    stable: bool = True
    jump: bool = False


@dataclass(frozen=True)
class Arrival(End):
    """`jumps` has a sentence for each time that the economy left its branch."""

    jumps: tuple[str, ...] = field(default=())


def travel(stage: Stage, point: Floats, goal: Floats, rules: Rules) -> Arrival:
    """To the equilibrium at the parameters `goal`, with its constraints and checks verified."""
    system, start = stage.path, point[stage.path.parameters]
    done, jumps = 0.0, list[str]()
    while True:
        can_jump = rules.jump and len(system.states) > 0 and len(jumps) < MOST_JUMPS
        end = follow(system, point, goal, stable=rules.stable, rough=can_jump)
        end = replace(end, done=done + (1 - done) * end.done)
        if not (can_jump and end.status in (Status.FOLD, Status.UNSTABLE)):
            break
        done = min(end.done + OVERSHOOT, 1.0)
        beyond = goal if done == 1 else start + done * (goal - start)
        root = reach(_setting_out(system, end.point), filled(end.point, system.parameters, beyond))
        if root.failure:
            end = replace(end, cause=f"{end.cause}, and from there {root.failure}")
            break
        jumps.append(_told(stage, end, point := root.point))
    if not end.cause and (fault := stage.fault(end.point)):
        end = replace(end, status=Status.INVALID, cause=fault)
    return Arrival(**vars(end), jumps=tuple(jumps))


def _setting_out(system: System, point: Floats) -> System:
    """The system whose motion starts at `point`, but for a nudge off any knife edge."""
    system = copy(system)
    system.model = copy(system.model)
    system.model.motion = motion = copy(system.model.motion)
    assert motion is not None
    motion.start = list(
        system.levels(perturbed(point, 1e-6 * scale_above(system, point)))[system.states]
    )
    return system


def _told(stage: Stage, end: End, point: Floats) -> str:
    system, states = stage.system, stage.system.states
    most = states[np.abs((point - end.point) / scale_above(system, end.point))[states].argmax()]
    before, after = (system.levels(each)[most] for each in (end.point, point))
    return (
        f"The economy jumps to another equilibrium: {end.failure}. The law of motion then takes "
        f"{stage.names[most]} from {before:.4g} to {after:.4g}. Undoing the change need not undo "
        "the jump."
    )
