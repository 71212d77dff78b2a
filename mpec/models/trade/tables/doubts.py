"""Notes on data that add up, but may be in the wrong units or under the wrong header."""

from collections.abc import Iterator

import numpy as np

from mpec.arrays import Floats
from mpec.models.trade.tables.accounts import Accounts

# Inputs are about half of sales in real tables.
FEW_INPUTS = 0.01


def of_tariffs(tariffs: Floats, which: str) -> Iterator[str]:
    if len(levied := tariffs[tariffs > 0]) and (usual := np.median(levied)) >= 1:
        yield (
            f"The median of {which} is {usual:g}, which is read as {100 * usual:,.0f}%. If they "
            "are percentages, divide them by 100."
        )


def of_accounts(accounts: Accounts) -> Iterator[str]:
    yield from of_tariffs(accounts.tariff, "the baseline's tariffs")
    if 0 < (share := accounts.inputs.sum() / accounts.sales.sum()) < FEW_INPUTS:
        yield f"Inputs are only {100 * share:.2g}% of sales. Check that both have the same unit."
