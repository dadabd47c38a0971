"""`python -m benchmarks.collector [ingest] [growth] [connections]`, on Linux with Mosquitto installed."""

import tempfile
from pathlib import Path

import click

from benchmarks.collector import connections, growth, ingest

PARTS = ("ingest", "growth", "connections")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--messages", default=40_000, show_default=True, help="Forecasts to ingest.")
@click.option("--hosts", "sizes", type=int, multiple=True, default=(2_260, 22_600, 226_000), show_default=True)
@click.option("--connections", "count", default=3_000, show_default=True)
@click.option("--seconds", default=20, show_default=True, help="How long a steady load lasts.")
def main(parts, messages, sizes, count, seconds):
    for part in parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            if part == "ingest":
                ingest.run(Path(folder), messages)
            elif part == "growth":
                growth.run(Path(folder), sorted(sizes), seconds)
            else:
                connections.run(Path(folder), count, seconds)
        print()


if __name__ == "__main__":
    main()
