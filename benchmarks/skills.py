"""A Monte Carlo of the skill-mix model's two estimators: bias, spread and coverage.

    python -m benchmarks.skills [--samples 100] [--regions 200] [--workers 2] [DESIGN ...]

Every design is the paper's Table A.1, with new regions and firms in each sample.

    paper     As it stands.
    wages     Regional wages are observed with a 10% error. The joint estimate knows each market's
              demand, and takes the true wages to be those that clear it.
    zeros     Each firm's hires are a sample of 50 workers, so most firms lack some type. The joint
              estimate has the multinomial likelihood.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import mpec
from mpec.models.skills.data import ONLY_INDUSTRY, Options, Regions, firms_of
from mpec.models.skills.equations import model_of, set_values
from mpec.models.skills.estimation import NoTechnology, TwoStage
from mpec.models.skills.moments import coefficients, equilibrium_with_firms, likelihoods
from mpec.models.skills.simulation import CONTROL, Design, simulate, true_values

# What differs from the paper's in the simulation, and in the options.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "paper": ({}, {}),
    "wages": ({"wage_error_spread": 0.1}, {"wages": "clearing"}),
    "zeros": ({"sampled_workers": 50}, {"hiring": "multinomial"}),
}
SHOWN = [
    *("technology", "match_tail", "human_capital.1", "labour_elasticity"),
    *("frequency_coefficient", "wage_coefficient"),
]


def one_sample(case: tuple[str, int], seed: int) -> tuple[pd.DataFrame | None, float]:
    """Both estimators' misses and errors, or None if either fails; and the CPU seconds."""
    began, (simulated, chosen) = time.process_time(), DESIGNS[case[0]]
    design = Design(seed=seed, regions=case[1], **simulated)
    options = Options(output_controls=[CONTROL], **chosen)
    regions, table = simulate(design)
    firms = firms_of(table.reset_index(), Regions(regions))
    m = equilibrium_with_firms(firms, options)
    functions = coefficients(m, ONLY_INDUSTRY, options)
    try:
        two_stage = TwoStage(m, firms, ONLY_INDUSTRY, options)
        set_values(m, ONLY_INDUSTRY, two_stage.parameters)
        joint = mpec.estimate(model := model_of(m), likelihood=likelihoods(m, firms, options))
    except (NoTechnology, mpec.SolveError):
        return None, time.process_time() - began
    truth = true_values(model, functions, design.truth(options))[SHOWN]
    both = {
        "two-stage": two_stage.table(),
        "joint": pd.concat([joint.interval(), joint.interval(functions)]),
    }
    found = pd.concat(
        {name: each.loc[SHOWN].assign(truth=truth) for name, each in both.items()},
        names=["estimator", "name"],
    )
    return found, time.process_time() - began


def summary(samples: list[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat(samples)
    rows["miss"] = rows["estimate"] - rows["truth"]
    rows["covered"] = rows["miss"].abs() < ndtri(0.975) * rows["std_error"]
    table = rows.groupby(["name", "estimator"], sort=False).agg(
        truth=("truth", "first"),
        bias=("miss", "mean"),
        spread=("miss", "std"),
        mean_error=("std_error", "mean"),
        coverage=("covered", "mean"),
    )
    table.insert(2, "error_of_bias", table["spread"] / np.sqrt(len(samples)))
    return table.loc[SHOWN]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--regions", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"there is no design {', '.join(unknown)}; choose from {', '.join(DESIGNS)}")

    with mpec.Pool(arguments.workers) as pool:
        for name in arguments.designs:
            began, seeds = time.perf_counter(), range(1, arguments.samples + 1)
            ends = [end for _, end in pool.map(one_sample, (name, arguments.regions), seeds)]
            samples = [found for found, _ in ends if found is not None]
            print(
                f"\n{name}: {len(ends)} samples, {len(ends) - len(samples)} failed, in "
                f"{time.perf_counter() - began:.0f} s and {sum(cpu for _, cpu in ends):.0f} CPU s"
            )
            if samples:
                print(summary(samples).to_string(float_format="{:.4f}".format), flush=True)


if __name__ == "__main__":
    main()
