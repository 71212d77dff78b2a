"""A model together with its data: what a `build(inputs)` returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text, named_members
from mpec.errors import ModelError, listing
from mpec.estimation.carried import Carried


@dataclass(frozen=True)
class Study:
    """What a model file's `build(inputs)` returns when it has more to say than a `Model`.

    Attributes:
        model: The equilibrium, its parameters and its moments.
        targets: As for `estimate`. The run file's `[moments]` are added to them.
        likelihood: As for `estimate`. The run file's `[likelihood]` is added to it.
        covariance: Of `targets`, as for `estimate`.
        places: The columns of places.csv by name: each an indexed Var, Param or Expression, or a
            dict of expressions. Their indices are the ids. With several indices, or over time,
            they also get tidy tables with a column for each index.
        functions: Pyomo expressions of the solution by name, which get intervals as the
            parameters do.
        outcomes: What experiments measure besides `places` and `functions`, or in place of those
            with the same names: expressions by name, each of which may be an `mpec.Relative`.
        experiments: Functions of an `mpec.Lab` by name, for `mpec experiment`.
        hold: Variables that are backed out of the data, each with the constraint that does so.
            Every experiment holds them, and frees those constraints.
        tables: A function that gives further tables by name, at the values then in the model.
            Each has a named index, and is written as NAME.csv and audited.
        figures: A function of an `mpec.ResultView` that yields the report's `mpec.Chart`s.
        simulated_moments: The names of the moments that a simulated truth gives as targets; by
            default all.
        start: A function that gives starting values by name, scaled to the data. Its arguments
            are the parameters that are fixed or that the run gives, and the targets, both by
            name. It may set the unknowns too. Only estimated parameters with no value take them.
        check_parameters: A function of the parameters' values by name, which raises `InputError`
            for those that bounds cannot rule out.
        restore: A function that puts the unknowns back into the model from places.csv, as a
            DataFrame by id. The result then needs no variables.csv.
        counterfactual: A function that gives another model for experiments to run on, at the
            values then in `model`: that model, a function of its Pyomo model that gives the
            outcomes, and a summary as for `Baseline`. Its argument is whether only data change.
        carried: Parameters that `build` has estimated itself, as in a first step. They must be
            fixed Vars. They are held at these values, and errors and intervals allow for theirs.
    """

    model: Model
    _: KW_ONLY
    targets: Any = None
    likelihood: Any = ()
    covariance: Any = None
    places: Mapping[str, Any] = field(default_factory=dict)
    functions: Mapping[str, Any] = field(default_factory=dict)
    outcomes: Mapping[str, Any] = field(default_factory=dict)
    experiments: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    hold: Mapping[str, str] = field(default_factory=dict)
    tables: Callable[[], Mapping[str, pd.DataFrame]] | None = None
    figures: Callable[[Any], Iterable[Any]] | None = None
    simulated_moments: Sequence[str] | None = None
    start: Callable[[dict[str, float], dict[str, float]], Mapping[str, Any]] | None = None
    check_parameters: Callable[[dict[str, float]], None] | None = None
    restore: Callable[[pd.DataFrame], None] | None = None
    counterfactual: Callable[[bool], tuple[Any, ...]] | None = None
    carried: Carried | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError("A Study takes an mpec.Model. Wrap the Pyomo model in one.")
        if not isinstance(self.places, Mapping):
            raise ModelError('The places of a Study are columns by name, as {"wage": m.wage}.')
        for name, column in self.places.items():
            indexed = hasattr(column, "is_indexed") and column.is_indexed()
            if not (indexed or isinstance(column, Mapping)):
                raise ModelError(
                    f"The column '{name}' of a Study's places has no index in the model. Give an "
                    "indexed Var, Param or Expression, or a dict, as a Series' to_dict() gives."
                )
        if not isinstance(self.functions, Mapping):
            raise ModelError('The functions of a Study are expressions by name, as {"gap": m.gap}.')
        for name, _ in named_members(self.functions):
            if name in self.model.parameters:
                raise ModelError(f"The function '{name}' has a parameter's name. Give it another.")
        if not isinstance(self.outcomes, Mapping):
            raise ModelError('The outcomes of a Study are expressions by name, as {"gap": m.gap}.')
        named = self.experiments
        if not (isinstance(named, Mapping) and all(map(callable, named.values()))):
            raise ModelError("The experiments of a Study are functions of a Lab, by name.")
        if not (self.start is None or callable(self.start)):
            raise ModelError("The start of a Study is a function of given parameters and targets.")
        self._require_carried_fixed()
        headers = ["id", *(str(name).strip().casefold() for name in self.places)]
        if len(set(headers)) < len(headers):
            raise ModelError("Each column of a Study's places needs a name of its own, not 'id'.")

    def _require_carried_fixed(self) -> None:
        if not isinstance(self.carried, Carried | None):
            raise ModelError("What a Study carries is an mpec.Carried(values, covariance).")
        known, names = self.model.parameters, self.carried.values if self.carried else ()
        if loose := [name for name in names if not getattr(known.get(name), "fixed", False)]:
            raise ModelError(
                f"The Study carries {listing(loose, 3)}. Make each a fixed Var among the model's "
                "parameters."
            )

    @property
    def sources(self) -> list[Any]:
        """`targets` as a list."""
        return [] if self.targets is None else _listed(self.targets)

    @property
    def likelihoods(self) -> list[Any]:
        """`likelihood` as a list."""
        return [] if self.likelihood is None else _listed(self.likelihood)


def places_table(columns: Mapping[str, Any]) -> pd.DataFrame:
    """The present values of a study's `places`, by id."""
    found = {}
    for name, column in columns.items():
        keys = list(column.keys())
        values = evaluate([column[key] for key in keys])
        found[name] = pd.Series(values, list(map(index_text, keys)), float)
    ids = list(dict.fromkeys(key for column in found.values() for key in column.index))
    return pd.DataFrame(found, pd.Index(ids, name="id"))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
