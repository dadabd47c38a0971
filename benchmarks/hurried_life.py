"""The child of `footprint days`: every job of the real agent, refits and acks included, with the waiting left out.

It imports what `idlecast agent` does and little else, in the same order, so that its memory is the agent's.
"""

import sys
import time
from pathlib import Path

import psutil

MIB = 2**20
SAMPLE_EVERY_S = 60
REPORTED_EVERY_DAYS = 14


def usage(process: psutil.Process) -> tuple[float, int]:
    """CPU seconds and bytes sent to the disk, ended children included."""
    # The process's CPU clock, as clock_getcpuclockid(3) numbers it. psutil's ticks are too coarse for a short run.
    own_s = time.clock_gettime(~process.pid << 3 | 2)
    return own_s + sum(process.cpu_times()[2:4]), process.io_counters().write_bytes


def live_through(data_dir: Path, states: bytes, start_s: int, forecast_every_s: int) -> None:
    from idlecast.runtime import footprint

    footprint.limit_numerical_threads()
    footprint.keep_heap_small()
    footprint.import_libraries_lightly()
    import idlecast.agent.daemon
    import idlecast.cli.commands.agent
    import idlecast.cli.main  # noqa: F401
    from idlecast.agent.agent import Agent
    from idlecast.agent.identity import read_identity
    from idlecast.agent.settings import AgentSettings
    from idlecast.models.history import BUSY, DAY, OFF
    from tests.support.machine import Machine

    machine, settings, identity = Machine(start_s), AgentSettings(data_dir=data_dir), read_identity(data_dir)
    agent, me = Agent(settings, identity.host, identity.token.access, machine.sensors(settings)), psutil.Process()
    agent.publisher.connection.start_or_fail(30)
    footprint.settle_heap()
    footprint.stop_interning()
    written_before = usage(me)[1]
    most_mib, child_mib = 0.0, 0.0
    for tick, state in enumerate(states, 1):
        if state == OFF:
            machine.sleep(SAMPLE_EVERY_S)
        else:
            machine.run(SAMPLE_EVERY_S, 60 + tick % 31 if state == BUSY else tick % 7)
            with agent.lock:
                agent.sample()
                agent.maintain()
                if tick % (forecast_every_s // SAMPLE_EVERY_S) == 0:
                    agent.publish()
                    most_mib = max(most_mib, me.memory_info().rss / MIB)
        while agent.refitter.running() or agent.publisher.awaits_ack():
            if child := agent.refitter.running() and me.children():
                child_mib = max(child_mib, child[0].memory_info().rss / MIB)
            time.sleep(0.02)
        day, rest_s = divmod(tick * SAMPLE_EVERY_S, DAY)
        if rest_s == 0 and (day % REPORTED_EVERY_DAYS == 1 or tick == len(states)):
            print(f"day {day}: {me.memory_info().rss / MIB:.1f} MiB, and at most {most_mib:.1f} so far", flush=True)
    assert agent.refitter.problem is None
    days = len(states) * SAMPLE_EVERY_S / DAY
    print(f"{(usage(me)[1] - written_before) / days / 1e6:.1f} MB written a day")
    print(f"refits took {sum(me.cpu_times()[2:4]) / days:.1f} CPU s a day, and the largest held {child_mib:.0f} MiB")
    agent.close()


if __name__ == "__main__":
    live_through(Path(sys.argv[1]), Path(sys.argv[2]).read_bytes(), *map(int, sys.argv[3:]))
