"""How far is `calibrate`, with its defaults, from the exact posterior?

    python -m experiments.accuracy [PROBLEM ...] [--quick]

The error is in exact standard deviations: 0.2 is as good as 40 exact draws, and above 1 the answer
is useless. Beside it stand the median errors, from baselines.csv, of the methods `release`
(commit 96a168d), `previous` (5ba7389), `snpe`, `pyvbmc` and `esmda`. The first call spends about
15 minutes on exact draws, which later calls read from experiments/cache/. EMUCAL_JOBS sets the
number of processes.
"""

import argparse
import os
import sys
import time
from dataclasses import astuple
from functools import partial
from importlib.util import find_spec
from itertools import product

import pandas as pd

from experiments.accuracy import releases
from experiments.accuracy.many import MANY
from experiments.accuracy.problem import CACHE
from experiments.accuracy.trial import (
    ABSENT,
    BASELINED,
    BASELINES,
    HELD_OUT,
    PEERS,
    PROBLEMS,
    TRIAL,
    WARNINGS,
    Trial,
    kept,
    run,
)
from experiments.common import each, show

PACKAGES = {"snpe": "sbi", "pyvbmc": "pyvbmc", "esmda": "iterative_ensemble_smoother"}
PYVBMC = ["lynx", "hymod_plain", "hymod_ar", "hymod_logar", "lynx_noisy"]
MISLEADING = 0.7  # an error above this should come with a warning


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m experiments.accuracy",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--budgets", nargs="+", type=int, help="default: 200 1000")
    parser.add_argument("--seeds", nargs="+", type=int, help="default: 1 2 3 4 5")
    parser.add_argument(
        "--quick", action="store_true", help="default to the tuning problems, 200 runs, seeds 1-3"
    )
    parser.add_argument(
        "--method", choices=["current", *releases.RELEASES, *PEERS], default="current"
    )
    parser.add_argument(
        "--keep", action="store_true", help="run the trials that baselines.csv lacks, and add them"
    )
    args = parser.parse_args()
    limited = {"release": BASELINED, "snpe": BASELINED, "pyvbmc": PYVBMC, "esmda": MANY}
    known = limited.get(args.method, [*PROBLEMS, *ABSENT])
    if unknown := set(args.problems) - set(known):
        parser.error(f"no such problem for this method: {', '.join(sorted(unknown))}")
    if args.keep and args.method == "current":
        parser.error("--keep is for a release or a peer")
    if (package := PACKAGES.get(args.method)) and find_spec(package) is None:
        parser.error(f"--method {args.method} needs {package}: pip install {package}")
    asked = args.problems or [name for name in known if not (args.quick and name in HELD_OUT)]
    for name in filter(ABSENT.get, asked):
        print(f"{name}: {ABSENT[name]}")
    args.problems = [name for name in asked if name not in ABSENT]
    if not args.problems:
        parser.exit()
    args.budgets = args.budgets or ([200] if args.quick else [200, 1000])
    args.seeds = args.seeds or ([1, 2, 3] if args.quick else [1, 2, 3, 4, 5])
    return args


def summarise(rows: pd.DataFrame, baselines: pd.DataFrame) -> pd.DataFrame:
    """A row a problem. `silent` counts the seeds that were misleading with no warning."""
    problems = rows.groupby("problem", sort=False)
    table = problems["error"].agg(error="median", worst="max")
    for method, theirs in baselines[baselines["problem"].isin(table.index)].groupby("method"):
        table[method] = theirs.groupby("problem")["error"].median()
    table["coverage"] = problems["coverage"].mean()
    table["held"] = problems["held"].min()
    table[["volume", "ess", "ms"]] = problems[["volume", "ess", "ms"]].median()
    flags = pd.DataFrame({kind: rows["findings"].str.contains(kind) for kind in WARNINGS})
    flags["bad"] = rows["tone"] == "bad"
    flags["silent"] = (rows["error"] > MISLEADING) & ~flags.any(axis=1)
    table = table.join(flags.groupby(rows["problem"]).sum())
    table["seeds"] = problems["error"].agg(lambda errors: " ".join(f"{e:.2f}" for e in errors))
    return table


def main() -> None:
    args = arguments()
    for name in args.problems:
        PROBLEMS[name].exact()  # here, or every worker would make them
    if args.method in releases.RELEASES:
        sys.path.insert(0, str(releases.unpack(args.method)))  # the workers start with this path
    trials = [
        Trial(args.method, name, budget, seed)
        for budget, seed, name in product(args.budgets, args.seeds, args.problems)
    ]
    if args.keep:
        path, done = BASELINES, set(kept()[TRIAL].itertuples(index=False, name=None))
        each(partial(run, path=path), [trial for trial in trials if astuple(trial) not in done])
        rows = pd.DataFrame(trials).merge(kept())
    else:
        path = CACHE / f"accuracy-{args.method}-{time.strftime('%m%d-%H%M%S')}-{os.getpid()}.csv"
        rows = pd.DataFrame(each(partial(run, path=path), trials))
    baselines = kept()
    for budget, at_budget in rows.groupby("budget"):
        table = summarise(at_budget, baselines[baselines["budget"] == budget])
        show(f"{args.method} at {budget:,} runs, over the seeds {args.seeds}", table, 3)
    print(f"\nThe rows are in {os.path.relpath(path)}")


if __name__ == "__main__":
    main()
