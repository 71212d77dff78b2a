"""Made-up countries, written as the starter's tables."""

import numpy as np
import pandas as pd

import mpec


def country(seed, count=7):
    """Commuters by home and workplace, wages, distances and times. Distant pairs have nobody."""
    random, ids = np.random.default_rng(seed), [f"{k:02}" for k in range(count)]
    sites, size = random.uniform(0, 60, (count, 2)), random.lognormal(8, 0.7, count)
    distance = (4 + np.hypot(*(sites[:, None] - sites).T)) * random.uniform(1, 1.3, (count, count))
    time = 5 + distance * random.uniform(0.8, 1.2, (count, count))
    expected = np.outer(size, size**0.5) * time**-2.5 * random.lognormal(2.5, 0.3, time.shape)
    flows = random.poisson(expected * (time < np.quantile(time, 0.9))).astype(float)
    flows, distance, time = (pd.DataFrame(each, ids, ids) for each in (flows, distance, time))
    return flows, pd.Series(random.lognormal(8, 0.15, count), ids), distance, time


def pairs(**matrices):
    """A row for each home and workplace."""
    rows = pd.DataFrame({name: matrix.stack() for name, matrix in matrices.items()})
    return rows.rename_axis(["home", "workplace"]).reset_index()


def write(folder, flows, wage, distance, time):
    """The starter's run file, beside these tables. Pairs with no commuters have no row."""
    run = mpec.init_run("commuting", folder).run
    tables = {
        "places": wage.rename_axis("id").rename("wage").reset_index(),
        "commuters": pairs(commuters=flows).query("commuters != 0"),
        "distances": pairs(distance=distance).set_axis(
            ["destination", "origin", "distance"], axis=1
        ),
        "times": pairs(time=time).dropna(),
    }
    for name, table in tables.items():
        table.sample(frac=1, random_state=0).to_csv(folder / f"{name}.csv", index=False)
    return run
