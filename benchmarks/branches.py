"""How often an experiment ends where very short steps, or a closed form, say that it should.

python -m benchmarks.branches [--models 500]
"""

import argparse
from collections import Counter

from tests.experiments.short_steps import with_folds, with_neighbours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=500)
    seeds = range(parser.parse_args().models)
    print("With folds:", dict(Counter(each for seed in seeds for each in with_folds(seed))))
    print("With near neighbours:", dict(Counter(map(with_neighbours, seeds))))


if __name__ == "__main__":
    main()
