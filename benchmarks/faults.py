"""Seeded kills, stalled links and full disks: records lost, hosts wrongly offered, and work wrongly evicted.

Run it as root, as it mounts small file systems to fill.
"""

import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click

from tests.support.chaos import FAULTS, run_rounds

MOST_LOST_S = 300


def _one_fleet(broker_kind, rounds, seed):
    with tempfile.TemporaryDirectory() as scratch:
        try:
            return run_rounds(Path(scratch), broker_kind, rounds, seed, sample_every_s=1)
        except Exception:
            traceback.print_exc()  # now, and not once the other fleets have finished
            raise


@click.command(context_settings={"show_default": True})
@click.argument("faults", default=1000)
@click.argument("seed", default=1)
@click.option("--broker", "broker_kind", type=click.Choice(["embedded", "mosquitto"]), default="embedded")
@click.option("--fleets", default=12, help="The faults are shared among this many fleets, which run side by side.")
def main(faults, seed, broker_kind, fleets):
    shares = [len(range(first, faults, fleets)) for first in range(fleets)]
    with ProcessPoolExecutor(fleets) as pool:
        outcomes = list(pool.map(partial(_one_fleet, broker_kind), shares, range(seed * fleets, (seed + 1) * fleets)))
    counts = sum((outcome.faults for outcome in outcomes), Counter())
    print("| Fault | Times | Longest on offer as `complete`, s | Longest on offer at all, s |\n|---|---|---|---|")
    for name in FAULTS:
        complete_s = max(outcome.as_complete_s.get(name, 0) for outcome in outcomes)
        at_all_s = max(outcome.at_all_s.get(name, 0) for outcome in outcomes)
        print(f"| {name.capitalize()} | {counts[name]} | {complete_s:.1f} | {at_all_s:.1f} |")
    committed = sum(len(outcome.committed) for outcome in outcomes)
    matched = sum(len(set(outcome.committed) & set(outcome.collected)) for outcome in outcomes)
    surplus = sum(len(outcome.collected) for outcome in outcomes) - matched
    most_lost_s = max(outcome.most_lost_s for outcome in outcomes)
    print(f"\n{committed} records committed, {committed - matched} missing, {surplus} repeated or altered")
    print(f"A crash cost at most {most_lost_s} s of observation")
    comebacks = sum((outcome.comebacks for outcome in outcomes), Counter())
    evictions = sum((outcome.evictions for outcome in outcomes), Counter())
    print(f"A host that was not free came back on offer {comebacks.total()} times", dict(comebacks) or "")
    print(f"Work was evicted from a host that stayed idle {evictions.total()} times", dict(evictions) or "")
    has_lost_records = committed != matched or surplus > 0 or most_lost_s > MOST_LOST_S
    raise SystemExit(has_lost_records or bool(comebacks or evictions))


if __name__ == "__main__":
    main()
