"""Put seeded models, ordinary and near the edge, through cvxkl and Clarabel, and judge both.

python examples/stress.py                                      # 10,000 models of all families
python examples/stress.py --quick                              # 120 models
python examples/stress.py --family metamorphic --no-clarabel   # 10,000 of one family
"""

import argparse
import sys

from benchmarks.stress_run import NAMES, SOLVERS, models, run


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run 120 models, not 10,000")
    parser.add_argument("--count", type=int, help="run this many models")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--family", choices=NAMES, help="run this family alone")
    parser.add_argument("--no-clarabel", action="store_true", help="judge cvxkl alone")
    arguments = parser.parse_args(argv)
    count = arguments.count or (120 if arguments.quick else 10_000)
    solvers = ["cvxkl"] if arguments.no_clarabel else list(SOLVERS)
    return 0 if run(models(arguments.family, arguments.seed, count), solvers) else 1


if __name__ == "__main__":
    sys.exit(main())
