"""The commuting model in changes, by fixed points in NumPy. It imports nothing from mpec.

Matrices have homes, or buyers, as rows.
"""

import numpy as np
import pandas as pd
import pyfixest

TOLERANCE, MOST_ROUNDS = 1e-13, 100_000


def trade_shares(income, spending, nearness):
    """The shares at which every place sells its income, by Sinkhorn's scaling."""
    supply = np.ones(len(income))
    for _ in range(MOST_ROUNDS):
        gap = income / (supply * (spending / (nearness @ supply) @ nearness))
        supply *= gap
        if np.abs(gap - 1).max() < TOLERANCE:
            return nearness * supply / (nearness @ supply)[:, None]
    raise AssertionError("The shares did not settle.")


def baseline_shares(flows, wage, distance, sigma=4, psi=0.42):
    lam, wage = flows.to_numpy() / flows.to_numpy().sum(), wage.to_numpy()
    nearness = distance.to_numpy() ** (psi * (1 - sigma))
    return trade_shares(wage * lam.sum(axis=0), lam @ wage, nearness)


def changes(
    flows,
    wage,
    distance,
    cost,
    numeraire,
    *,
    alpha=0.7,
    eps=4.6,
    delta=0.38,
    sigma=4,
    nu=0.05,
    psi=0.42,
    pi=None,
):
    """Percentage changes in welfare and by place, if commuting costs are multiplied by `cost`."""
    pi = baseline_shares(flows, wage, distance, sigma, psi) if pi is None else pi
    index, total = wage.index, flows.to_numpy().sum()
    lam, wage = flows.to_numpy() / total, wage.to_numpy()
    workers, spending = lam.sum(axis=0), lam @ wage
    eased = lam * np.where(np.eye(len(wage)), 1, cost**-eps)

    w, living = np.ones(len(wage)), np.ones(len(wage))
    for _ in range(MOST_ROUNDS):
        pull = w**eps
        utility = living**-eps @ eased @ pull
        push = living**-eps / utility
        new_workers, new_spending = push @ eased * pull, push * (eased @ (pull * w * wage))
        supply = (new_workers / workers) ** (1 - (1 - sigma) * nu) * w ** (1 - sigma)
        sales = supply * (new_spending / (pi @ supply) @ pi)
        price, rent = (
            (pi @ supply) ** (1 / (1 - sigma)),
            (new_spending / spending) ** (1 / (1 + delta)),
        )
        gaps = np.log(
            [sales / (w * wage * new_workers), price**alpha * rent ** (1 - alpha) / living]
        )
        level = 1 / w[index.get_loc(numeraire)]
        if max(np.abs(gaps).max(), abs(level - 1)) < TOLERANCE:
            hats = {"employment": new_workers / workers, "wage": w, "price": price, "rent": rent}
            hats["residents"] = push * (eased @ pull) / lam.sum(axis=1)
            return 100 * (utility ** (1 / eps) - 1), 100 * (pd.DataFrame(hats, index) - 1)
        w, living = level * w * np.exp(0.2 * gaps[0]), level * living * np.exp(0.15 * gaps[1])
    raise AssertionError("The equilibrium did not settle.")


def ppml(pairs):
    """The decay and its clustered error, from rows of home, workplace, commuters and time."""
    pairs = pairs.query("home != workplace").assign(slowness=lambda x: -np.log(x["time"]))
    pairs["pair"] = [str(sorted(ends)) for ends in pairs[["home", "workplace"]].to_numpy()]
    fit = pyfixest.fepois(
        "commuters ~ slowness | home + workplace",
        pairs,
        vcov={"CRV1": "pair"},
        ssc=pyfixest.ssc(k_adj=False),
        iwls_tol=1e-12,
    )
    return fit.coef().iloc[0], fit.se().iloc[0]
