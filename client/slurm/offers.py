"""What each enrolled host can take now, by the view of the fleet."""

from typing import NamedTuple

import numpy as np

from idlecast.fleet.chances import longest_jobs_s
from idlecast.fleet.view import CONDITION_CODES, CONDITIONS, FleetView

EVICT_WHEN_CUT_OFF_FOR_S = 120
"""A broker's restart should not cost every job, but an owner may have returned unheard."""


class Offer(NamedTuple):
    """With a `refusal` the node takes no job, and with `evict` those that it has must leave."""

    longest_job_s: float = 0
    refusal: str | None = None
    evict: bool = False


class Offers(NamedTuple):
    by_name: dict[str, Offer]
    """Names are in lower case."""
    for_nameless: Offer
    """For a node that the bridge has managed before, and whose name no host has now."""


def refusing_all(cause: str) -> Offers:
    return Offers({}, Offer(refusal=cause))


def read_offers(view: FleetView, min_chance: float, *, complete: bool) -> Offers:
    with view.lock:
        standings = view.standings
        named = ((standings.names[standing_row], host) for host, standing_row in standings.rows.items())
        rows = {name.lower(): view.rows[host] for name, host in named if name and host in view.rows}
        if stale := view.staleness():
            cut_off = Offer(refusal="the broker is out of reach", evict=stale.for_s >= EVICT_WHEN_CUT_OFF_FOR_S)
            return Offers(dict.fromkeys(rows, cut_off), cut_off)
        now_s = view.now_s()
        conditions = view.conditions(now_s)
        is_on_offer = (conditions == CONDITION_CODES["idle"]) & view.forecasts["has_curve"][: len(conditions)]
        on_offer = np.array([row for row in rows.values() if is_on_offer[row]], np.int64)
        longest_s = dict(
            zip(on_offer.tolist(), longest_jobs_s(view, on_offer, min_chance, now_s).tolist(), strict=True)
        )
    by_name = {}
    for name, row in rows.items():
        if row in longest_s:
            by_name[name] = Offer(longest_s[row])
        else:
            by_name[name] = Offer(refusal=f"the host is {CONDITIONS[conditions[row]]}", evict=True)
    return Offers(by_name, Offer(refusal="no host has this name", evict=complete))
