"""SIGKILL of the agent, the broker and the collector at seeded random moments, on each broker.

python -m benchmarks.faults [ROUNDS] [SEED]
"""

import sys
import tempfile
from pathlib import Path

from tests.support.chaos import run_rounds


def main(rounds: int = 100, seed: int = 1) -> bool:
    sound = True
    for broker_kind in ("embedded", "mosquitto"):
        with tempfile.TemporaryDirectory() as scratch:
            kills, committed, collected, most_lost_s = run_rounds(Path(scratch), broker_kind, rounds, seed)
        missing, surplus = len(set(committed) - set(collected)), len(collected) - len(set(committed) & set(collected))
        print(f"{broker_kind}: killed {dict(kills)}")
        print(f"  {len(committed)} records committed, {missing} missing, {surplus} repeated or altered")
        print(f"  a crash cost at most {most_lost_s} s of observation", flush=True)
        sound &= not missing and not surplus and most_lost_s <= 300
    return sound


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
