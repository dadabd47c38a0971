"""Each paper's own experiment, with its own metrics, on our traces."""

import argparse
import os
from importlib import import_module
from pathlib import Path

PAPERS = ("brevik", "sekma", "yuan", "bey")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, default=Path("../shared/traces"), help="the folder of the traces")
    parser.add_argument("--paper", choices=PAPERS, action="append", help="only this paper")
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before the experiments load numpy
    print("The papers' own traces were not obtainable: except for Brevik's table 1, these figures are on other data.")
    for paper in arguments.paper or PAPERS:
        import_module(f"benchmarks.papers.{paper}").run(arguments.traces)


if __name__ == "__main__":
    main()
