"""Checks that share no code with the model: firms by brute force, and appendix B in levels."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


def entrants(frictions, count, seed=0):
    """Productivity, 1 − τy and 1 + τℓ, through the copula's uniform numbers as in the paper."""
    ay, al, yl = np.sin(np.pi / 2 * np.array(frictions[3:6]))
    matrix = [[1, ay, al], [ay, 1, yl], [al, yl, 1]]
    scores = np.random.default_rng(seed).multivariate_normal(np.zeros(3), matrix, count).T
    return (
        stats.norm.sf(scores[0]) ** (-1 / frictions.tail),
        np.exp(frictions.output_mean + frictions.output_dispersion * scores[1]),
        np.exp(frictions.labour_mean + frictions.labour_dispersion * scores[2]),
    )


def largest_firms(frictions, count, share, beta, seed=0, epsilon=6):
    a, kept, labour = entrants(frictions, count, seed)
    revenue = (labour**beta / (a * kept)) ** (1 - epsilon)
    firms = np.log(pd.DataFrame({"revenue": revenue, "output": kept, "labour": labour}))
    return firms[revenue >= np.quantile(revenue, 1 - share)].reset_index(drop=True)


def moments(firms):
    found = {}
    for name, column in firms.items():
        steps = column.quantile([0.1, 0.25, 0.5, 0.75, 0.9]).diff().iloc[1:]
        labels = ["25_to_10", "50_to_25", "75_to_50", "90_to_75"]
        found |= {f"{name}_{label}": step for label, step in zip(labels, steps, strict=True)}
    for wedge in ("output", "labour"):
        found[f"{wedge}_spread"], found[f"{wedge}_average"] = firms[wedge].agg(["std", "mean"])
        found[f"revenue_with_{wedge}"] = firms["revenue"].corr(firms[wedge])
    return found | {"output_with_labour": firms["output"].corr(firms["labour"])}


def equilibrium(economy, parameters, start):
    """Arrays are [destination, origin, type]. Cutoffs have their corner, which is not rounded."""
    ids, eps = list(economy.places.index), economy.substitution
    count, home = len(ids), np.eye(len(ids))
    mass, kept, labour, lowest, index = np.transpose([economy.types[j] for j in ids], (1, 0, 2))
    theta, beta = index * (eps - 1), economy.places["labour_share"].to_numpy()
    born = economy.places["initial_population"].to_numpy() / 1e3
    efficiency, amenity = (
        np.array([parameters[f"{name}.{j}"] for j in ids]) for name in ("productivity", "amenity")
    )
    iceberg, moving = (
        np.where(home, 1, parameters[name] * economy.costs.to_numpy())
        for name in ("trade_cost", "migration_cost")
    )
    entry, fixed = parameters["entry_cost"], parameters.get("fixed_cost", 0)
    by_market = economy.fixed_costs == "markets"
    fixed = fixed * entry * ((2 - home) / (2 * count - 1) if by_market else home)[..., None]

    def gaps_and_welfare(logs):
        wage, price, spending, firms, people = np.exp(logs.reshape(5, count))
        bundle = (1 - beta) ** (beta - 1) * beta**-beta * wage**beta * price ** (1 - beta)
        cost = labour ** beta[:, None] * bundle[:, None]
        posted = eps / (eps - 1) * iceberg[..., None] * cost / (kept * efficiency[:, None])
        market = (spending * price ** (eps - 1))[:, None, None]
        profit, due = kept * market * posted ** (1 - eps) / eps, cost * fixed
        ratio = due / profit if by_market else due.sum(axis=0) / profit.sum(axis=0)
        cutoff = np.maximum(ratio ** (1 / (eps - 1)), lowest)
        sellers = firms[:, None] * mass * (lowest / cutoff) ** theta
        sales = sellers * theta / (theta - eps + 1) * market * (posted / cutoff) ** (1 - eps)
        bundles = (sales * kept * (eps - 1) / eps + sellers * due).sum(axis=0)
        entering = firms * entry * bundle
        payroll = beta * ((bundles / labour).sum(axis=1) + entering)
        income = wage * people + ((1 - kept) * sales).sum(axis=(0, 2))
        income += beta * (bundles * (labour - 1) / labour).sum(axis=1)
        value = income / people / price * people ** parameters["congestion"] * amenity
        odds = (value[:, None] / moving) ** parameters["migration_elasticity"]
        ratios = [
            sales.sum(axis=(1, 2)) / spending,
            np.append(wage[0], (payroll / (wage * people))[1:]),
            (income + (1 - beta) * (bundles.sum(axis=1) + entering)) / spending,
            (kept * sales / eps - sellers * due).sum(axis=(0, 2)) / entering,
            odds / odds.sum(axis=0) @ born / people,
        ]
        staying = np.diag(odds) / odds.sum(axis=0)
        welfare = value / amenity * staying ** (-1 / parameters["migration_elasticity"])
        return np.concatenate(ratios) - 1, {
            "welfare": welfare,
            "output": income,
            "expected_utility": welfare * amenity,
        }

    logs = np.log(start).to_numpy().T.ravel()
    root = optimize.root(lambda x: gaps_and_welfare(x)[0], logs, tol=1e-13)
    assert np.abs(root.fun).max() < 1e-10
    found = pd.DataFrame(np.exp(root.x.reshape(5, count).T), ids, start.columns)
    return found.assign(**gaps_and_welfare(root.x)[1])


def seventeen(logs):
    """The moments of an array whose rows are revenue and the two wedges."""
    steps = np.diff(np.percentile(logs, [10, 25, 50, 75, 90], axis=1), axis=0)
    links = np.corrcoef(logs)[np.triu_indices(3, 1)]
    return np.concatenate([steps.ravel(), logs[1:].std(axis=1, ddof=1), links])
