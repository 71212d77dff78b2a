"""The pair effects that are fixed leave a design of full rank, and lose none of it."""

import numpy as np
import pandas as pd

from mpec.study.parts.fixed_effects import connected_groups, redundant_pairs


def test_any_pattern_of_flows():
    for seed in range(60):
        random = np.random.default_rng(seed)
        shape = random.integers(3, 9), random.integers(1, 4)
        linked = random.random((shape[0], shape[0], 1)) < random.uniform(0.2, 1)
        i, j, t = np.nonzero(
            linked & (random.random((shape[0], *shape)) < random.uniform(0.4, 1.2))
        )
        keys = 10 * i + t, 10 * j + t, 10 * np.minimum(i, j) + np.maximum(i, j)
        origins, destinations, pairs = (pd.factorize(key)[0] for key in keys)
        links = [set(zip(i[pairs == n], j[pairs == n], strict=True)) for n in np.unique(pairs)]
        fixed = redundant_pairs(origins, destinations, pairs, links, random.random(len(links)))

        first, second, third = (np.eye(x.max() + 1)[x] for x in (origins, destinations, pairs))
        design = np.hstack([first, second, np.delete(third, fixed, axis=1)])
        free = design.shape[1] - len(set(connected_groups(origins, destinations)))
        whole = np.linalg.matrix_rank(np.hstack([first, second, third]))
        assert np.linalg.matrix_rank(design) == whole == free, seed
