"""Judge random models, or real tables. The exit code is 1 if anything is found.

python benchmarks/referee --models 500 --seed 1 --jobs 2
python benchmarks/referee --case 10042 --table case.csv
python benchmarks/referee --real development
"""

import argparse
import os
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])  # the folder is run, but is a package
os.environ.setdefault("MPLBACKEND", "agg")
for library in "OMP", "OPENBLAS", "MKL":  # idle threads would count towards the limit
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

from referee import real, report, workers  # noqa: E402
from referee.judging import judge  # noqa: E402
from referee.scenes import scene_of  # noqa: E402
from referee.simulation import draw_case  # noqa: E402

_SEEDS_A_RUN = 10_000


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "referee", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--models", type=int, default=report.FULL_RUN)
    add(
        "--seed", type=int, default=0, help=f"the cases' seeds count from {_SEEDS_A_RUN} times this"
    )
    add("--case", type=int, nargs="+", help="run only the cases with these seeds, and say more")
    add("--table", type=Path, help="with one --case: write its table to this CSV file")
    add("--real", nargs="?", const="development", choices=real.TABLES, help="judge real tables")
    add("--jobs", type=int, default=1)
    add("--limit", type=float, default=300, help="processor seconds for a case, with compiling")
    given = parser.parse_args()
    if given.table and len(given.case or []) != 1:
        parser.error("--table needs one --case")
    if min(given.models, given.jobs) < 1:
        parser.error("--models and --jobs must be at least 1")
    return given


def main() -> int:
    given = arguments()
    first = given.seed * _SEEDS_A_RUN
    task, names = judge, given.case or range(first, first + given.models)
    if given.real:
        task, names = real.judge, real.trials(given.real)
    if len(names) == 1 and given.case:  # before the fit, which may never return
        print(case := draw_case(names[0], scene_of(names[0]), []), flush=True)
        if given.table:
            case.data.to_csv(given.table, index=False)

    verdicts = []
    for verdict in workers.run(task, names, given.jobs, given.limit):
        print(report.describe(verdict, fully=bool(given.case)), flush=True)
        verdicts.append(verdict)
    if not (given.real or given.case):
        print(report.summary(verdicts))
    pooled = [] if given.real else list(report.pooled_findings(verdicts))
    failed = [str(verdict.name) for verdict in verdicts if verdict.failed]
    seconds = sum(verdict.seconds for verdict in verdicts)
    print(f"\n{len(failed)} of {len(verdicts)} failed, in {seconds:.0f} processor seconds.")
    print(*[" ".join(failed)] * bool(failed), *pooled, sep="\n")
    return int(bool(failed or pooled))


if __name__ == "__main__":
    sys.exit(main())
