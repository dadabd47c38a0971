"""A view on a clock that the test moves."""

from idlecast.fleet.view import FleetView
from idlecast.protocol.messages import Status
from idlecast.protocol.standing import Standing
from tests.collector.support import NOW


def feed(view, *messages):
    for message in messages:
        {Status: view.apply_status, Standing: view.apply_standing}.get(type(message), view.apply_forecast)(message)


def view_of(*messages):
    view = FleetView(lambda: view.now)
    view.now = NOW
    feed(view, *messages)
    return view
