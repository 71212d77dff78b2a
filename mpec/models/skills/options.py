"""The `[options]` of a run of the skill-mix model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import mpec
from mpec.errors import listing
from mpec.study.parts.options import one_of

# The first of each is the default.
CHOICES = {
    "shares": ("workers", "wage_bill"),
    "wages": ("exact", "clearing"),
    "hiring": ("logs", "multinomial"),
    "clusters": ("region", "firm"),
}
LISTS = (
    *("firm_controls", "region_controls", "output_controls"),
    *("location_controls", "outcomes", "industries"),
)


@dataclass(frozen=True)
class Options:
    """docs/skills.md describes each."""

    shares: str = "workers"
    wages: str = "exact"
    hiring: str = "logs"
    clusters: str = "region"
    firm_controls: Sequence[str] = ()
    region_controls: Sequence[str] = ()
    output_controls: Sequence[str] = ()
    location_controls: Sequence[str] = ()
    outcomes: Sequence[str] = ()
    industries: Sequence[str] = ()

    @classmethod
    def read(cls, inputs: mpec.Inputs) -> Self:
        given: dict[str, Any] = {name: one_of(inputs, name, CHOICES[name]) for name in CHOICES}
        given |= {name: list(dict.fromkeys(map(str, inputs.option(name, [])))) for name in LISTS}
        if both := set(given["firm_controls"]) & set(given["region_controls"]):
            raise mpec.InputError(
                f"{listing(sorted(both))} is in both options.firm_controls and "
                "options.region_controls. Rename one of the columns."
            )
        return cls(**given)

    def require_among(self, known: Mapping[str, Sequence[str]], source: str) -> None:
        """Refuse an entry of a list that `source`, which has only those `known`, cannot serve."""
        for name in LISTS:
            if absent := [each for each in getattr(self, name) if each not in known.get(name, ())]:
                raise mpec.InputError(
                    f"{source} has no use for {listing(absent)} of options.{name}. Remove it."
                )

    @property
    def skill_controls(self) -> list[str]:
        """What shifts the human capital of each type."""
        return [*self.firm_controls, *self.region_controls]

    @property
    def revenue_controls(self) -> list[str]:
        """A firm's control may raise all its types alike, which only its revenue can show."""
        return list(dict.fromkeys([*self.output_controls, *self.firm_controls]))
