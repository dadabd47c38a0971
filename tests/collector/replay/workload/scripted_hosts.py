"""Runs jobs on hosts whose states and curves are given by hand."""

from contextlib import closing

import numpy as np

from idlecast.collector.replay.workload.host_updates import FleetUpdates, host_updates, with_idle_starts
from idlecast.collector.replay.workload.rules import PresentHosts
from idlecast.collector.replay.workload.simulation import REQUEUE_S, Simulation
from idlecast.models.contract import SURVIVAL_HORIZONS_S
from idlecast.models.history import HOUR, History

MODEL = "scripted"


def scripted_fleet(changes_by_host, half_life_s=1e9):
    """Each host has a list of (time, state), whose last time ends it. All forecast hourly, with a steady hazard.

    The half-life is one for all, or a mapping by host.
    """
    fleet = FleetUpdates()
    for name, changes in changes_by_host.items():
        times_s, states = zip(*changes, strict=True)
        history = History.from_rows(times_s, states, int(times_s[-1]))
        origins_s = with_idle_starts(history, np.arange(history.born_s, history.end_s, HOUR))
        its_half_life_s = half_life_s[name] if isinstance(half_life_s, dict) else half_life_s
        survival = np.tile(0.5 ** (np.array(SURVIVAL_HORIZONS_S) / its_half_life_s), (len(origins_s), 1))
        fleet.add_host(name, host_updates(history, origins_s, {MODEL: {"survival": survival}}))
    return fleet


def simulate(fleet, jobs, rule, suspend_s=0, cores=1, requeue_s=REQUEUE_S):
    """The rows of the schedule, and the outcome."""
    hosts = PresentHosts(len(fleet.hosts), cores)
    simulation = Simulation(jobs, hosts, rule, suspend_s, requeue_s=requeue_s, keep_schedule=True)
    with closing(fleet):
        for day in fleet.days():
            simulation.advance(day)
    rows = [(jobs[s.job].id, fleet.hosts[s.host], s.start_s, s.end_s, s.outcome) for s in simulation.schedule]
    return rows, simulation.outcome(fleet.end_s)
