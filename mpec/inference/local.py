"""An estimate with its problem: everything that inference starts from."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mpec.algebra import Evaluation, Kernel
from mpec.arrays import Floats
from mpec.equilibrium.names import named_members
from mpec.errors import InputError
from mpec.estimation.fit import determined_columns
from mpec.estimation.position import Position, Problem
from mpec.estimation.snapshot import Snapshot
from mpec.estimation.targets import Targets
from mpec.inference.variance import Variance
from mpec.solvers.threads import sharing_cores

Functions: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Setting:
    """What stays the same through every search of one `Estimator`; `problem` is its first."""

    problem: Problem
    targets: Targets
    origin: Floats
    most_steps: int
    snapshot: Snapshot


class Local:
    """`covariance` is that of the targets. Slopes are in the parameters as the point holds them."""

    def __init__(
        self, setting: Setting, problem: Problem, point: Floats, covariance: pd.DataFrame
    ) -> None:
        self.setting, self.problem, self.point = setting, problem, point
        self.covariance = covariance
        self.system = system = problem.fit.system
        self.names = pd.Index(system.free, name="name")
        self.values = system.levels(point)[system.parameters]
        # The slope of each parameter in its coordinate, which may be its logarithm.
        self.units = np.where(system.in_logs[system.parameters], self.values, 1)

    @cached_property
    def position(self) -> Position:
        return Position(self.problem, self.point)

    @cached_property
    def variance(self) -> Variance:
        return Variance(self.position, self.covariance)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The Pyomo model has the data of the estimate within this block, and its own after."""
        with sharing_cores(), self.system.model.restored(), self.setting.snapshot.loaded():
            yield

    def lower(self, functions: Functions) -> tuple[pd.Index, Kernel]:
        if not isinstance(functions, Mapping) or not functions:
            raise InputError('Give the functions by name, such as {"ratio": m.a / m.b}.')
        named = dict(named_members(functions))
        with self.working():
            kernel = self.system.lower_expressions(named).kernel
        determined_columns(self.system, [kernel], "A function")
        return pd.Index(list(named), name="name"), kernel

    def linearised(self, functions: Functions | None) -> tuple[pd.Series, Floats]:
        """The values and slopes of the functions, or else of the parameters."""
        if functions is None:
            return pd.Series(self.values, self.names), np.diag(self.units)
        names, at, slopes = self.evaluated(functions)
        return pd.Series(at.values, names), slopes

    def evaluated(self, functions: Functions) -> tuple[pd.Index, Evaluation, Floats]:
        """The functions' names, their kernel at the estimate, and their slopes."""
        names, kernel = self.lower(functions)
        at = kernel.at(self.point, self.system.ranks(self.point))
        slopes = at.times(self.position.tangents)
        for name in names[~np.isfinite(at.values) | ~np.isfinite(slopes).all(axis=1)]:
            raise InputError(
                f"The function '{name}' has no finite value or slope at the estimate. Leave it out."
            )
        return names, at, slopes
