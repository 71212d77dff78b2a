"""What the equilibrium takes as given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing
from mpec.models.misallocation.discretisation import Types, matched_types, paper_types
from mpec.models.misallocation.distribution import Frictions


@dataclass(frozen=True)
class Economy:
    """The first place is the numeraire, and has a productivity and an amenity of 1.

    Attributes:
        places: By id: `initial_population` and `population` in persons, `output` in any unit of
            money, and the `labour_share` β.
        costs: T, as [destination, origin].
        frictions: By id.
        fixed_costs: `"none"`; `"production"`, for one to operate at all; or `"markets"`, for one
            in each market.
        discretisation: `"matched"` or `"paper"`.
        least_tail_index: A thicker tail of productivity is raised to this many times ε − 1.
    """

    places: pd.DataFrame
    costs: pd.DataFrame
    frictions: dict[str, Frictions]
    substitution: float = 6.0
    fixed_costs: str = "none"
    discretisation: str = "matched"
    least_tail_index: float = 1.2

    def __post_init__(self) -> None:
        shares = self.places["labour_share"]
        if len(odd := shares.index[~shares.between(1 / self.substitution, 1, "neither")]):
            raise InputError(
                f"The labour share of {listing(odd)} is not between 1/ε and 1: in {odd[0]} it is "
                f"{shares[odd[0]]:.3g}. At or below 1/ε, entry makes itself cheaper without end. "
                "Change options.mean_labour_share or options.substitution."
            )
        least = {
            place: np.linalg.eigvalsh(x.correlations)[0] for place, x in self.frictions.items()
        }
        if impossible := [place for place, eigenvalue in least.items() if eigenvalue <= 0]:
            raise InputError(
                f"No distribution has the three correlations of {listing(impossible)}. Make a "
                "smaller change in them."
            )

    @property
    def has_means(self) -> bool:
        """Whether this is the variant of appendix D.2."""
        return any(each.output_mean or each.labour_mean for each in self.frictions.values())

    @property
    def least_tail(self) -> float:
        return self.least_tail_index * (self.substitution - 1)

    @cached_property
    def bounded(self) -> dict[str, Frictions]:
        """The frictions that the equilibrium uses: those of which sales have a mean."""
        return {
            place: each._replace(tail=max(each.tail, self.least_tail))
            for place, each in self.frictions.items()
        }

    @cached_property
    def types(self) -> dict[str, Types]:
        return {place: self._types_of(place) for place in self.places.index}

    def notes(self) -> list[str]:
        """On tails that the equilibrium could not take as they are."""
        notes, least = [], self.least_tail_index
        if raised := [place for place, x in self.frictions.items() if x.tail < self.least_tail]:
            notes.append(
                f"In {len(raised)} of {len(self.places)} places ({listing(raised, 3)}), θ is below "
                f"{self.least_tail:g}, and at {self.substitution - 1:g} or less sales would have "
                f"no mean. The equilibrium uses {self.least_tail:g} there, not the estimate. Its "
                "results depend on this floor, so try another options.least_tail_index."
            )
        if self.discretisation == "paper":
            floored = sum(int((types.tail_index == least).sum()) for types in self.types.values())
            notes.append(f"{floored:,} types of firms have the least tail index, {least:g}.")
        return notes

    def _types_of(self, place: str) -> Types:
        frictions, labour_share = self.bounded[place], self.places["labour_share"][place]
        if self.discretisation == "paper":
            types = paper_types(frictions, self.substitution, self.least_tail_index)
        else:
            types = matched_types(frictions, self.substitution, labour_share)
        materials = (1 - labour_share) * types.totals(self.substitution, labour_share).kept
        if not materials < 1:
            raise InputError(
                f"The firms of {place} are so subsidised that they would spend {materials:.3g} "
                "times their sales on materials, which leaves no income and no equilibrium. Raise "
                "options.least_tail_index, or list the place in options.exclude."
            )
        return types
