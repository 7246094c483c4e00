"""Run the historian benchmark on chosen seeds, with a line for each log."""

import argparse
import os

from benchmarks.historian.table import table, trials

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.historian", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed; those from 300,000 on are kept for the report")
    parser.add_argument("count", type=int)
    parser.add_argument("column", nargs="?", choices=["given", "blind"], help="with the block or without; else both")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for column in [arguments.column] if arguments.column else ["given", "blind"]:
        runs = []
        for run in trials(range(arguments.first, arguments.first + arguments.count), column == "given"):
            print(run, flush=True)
            runs.append(run)
        print(*table(runs, column == "given"), sep="\n")
