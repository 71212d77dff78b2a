"""One counterfactual as a function of the baseline, so that it can be differentiated or redone."""

from dataclasses import dataclass, replace

import pandas as pd

from mpec.arrays import Floats
from mpec.equilibrium.system import filled
from mpec.experiments.change import Move
from mpec.experiments.journey import Arrival, Rules, travel
from mpec.experiments.optimum import Aim, Slope, climb
from mpec.experiments.stage import Stage


@dataclass(frozen=True)
class Trial:
    """Make the `moves`, and then, if there is an `aim`, seek its optimum."""

    stage: Stage
    moves: dict[str, Move]
    rules: Rules
    aim: Aim | None = None

    def run(self, baseline: pd.Series) -> Arrival:
        stage, aim = self.stage, self.aim
        start = stage.enter(baseline)
        goal = filled(start, stage.system.parameters, stage.goal(start, self.moves))
        if aim:
            goal[aim.columns] = goal[aim.columns].clip(aim.lower, aim.upper)
        end = travel(stage, start, goal[stage.system.parameters], self.rules)
        if aim is None or end.cause:
            return end
        return replace(climb(aim, end.point, self.rules), jumps=end.jumps)

    def slopes(self, point: Floats, shifts: pd.DataFrame) -> Floats:
        """Of the outcomes at its end, for `shifts` in the baseline's levels, a column each."""
        factors = pd.Series({name: move.factor for name, move in self.moves.items()}, dtype=float)
        shifts = shifts.mul(factors.reindex(shifts.index, fill_value=1), axis=0)
        tangents = self.stage.tangents(point, shifts)
        if self.aim:
            tangents = Slope(self.aim, point).readjusted(tangents)
        return self.stage.slopes(point, tangents)
