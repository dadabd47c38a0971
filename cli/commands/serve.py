"""`idlecast collector` and `idlecast up`."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from idlecast.cli.access import broker_access, broker_option, fleet_option
from idlecast.cli.commands.agent import claimed_identity
from idlecast.cli.folder_owner import refuse_links
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.service_loop import ServiceLoop
from idlecast.cli.settings import SERVED_FLEET_FILE, agent_settings, collector_settings, settings_file
from idlecast.collector.settings import CollectorSettings
from idlecast.protocol.access import Access
from idlecast.runtime.folders import write_private
from idlecast.runtime.footprint import collect_seldom, import_libraries_lightly

DEMO_FLEET = "demo"

mqtt_port_option = click.option("--mqtt-port", metavar="PORT", help="The embedded broker's port.  [default: 1883]")
http_port_option = click.option("--http-port", metavar="PORT", help="The dashboard's port.  [default: 8377]")


def _start_collector(stack: ExitStack, settings: CollectorSettings) -> tuple[Access, Callable[[], bool]]:
    import_libraries_lightly()
    from idlecast.collector.broker.embedded import EmbeddedBroker
    from idlecast.collector.broker.enrolment import note_outside_broker
    from idlecast.collector.broker.nats_config import Listener, WebSocketListener
    from idlecast.collector.service import Collector

    refuse_links(settings.data_dir)
    if settings.broker:
        access = broker_access(settings)
        own_broker = None
    else:
        listener = Listener(settings.mqtt_host, settings.mqtt_port, settings.public_host, settings.require_login)
        websocket = None
        if settings.wss_port is not None:
            websocket = WebSocketListener(settings.wss_host or settings.mqtt_host, settings.wss_port, settings.wss_url)
        own_broker = stack.enter_context(EmbeddedBroker(settings.data_dir, listener, settings.keepalive_s, websocket))
        access = own_broker.access
    service = stack.enter_context(Collector(settings, access, own_broker))
    note_outside_broker(settings.data_dir, settings.broker)
    write_private(settings.data_dir / SERVED_FLEET_FILE, settings.fleet.encode(), durable=False)
    click.echo(f"Dashboard  {service.url}\nBroker     {access.url} (fleet {settings.fleet})")
    if own_broker and own_broker.websocket:
        click.echo(f"WebSocket  {own_broker.websocket.url(own_broker.websocket.host)}")
    click.echo(f"Data       {settings.data_dir}")
    return access, service.alive


@click.command()
@broker_option
@fleet_option
@click.option("--mqtt-host", metavar="ADDRESS", help="Where the broker listens; TLS and logins beyond loopback.")
@mqtt_port_option
@click.option("--public-host", metavar="NAME", help="The name by which hosts reach the embedded broker.")
@click.option("--wss-port", metavar="PORT", help="Also take MQTT over WebSockets here, with TLS and logins.")
@click.option("--wss-host", metavar="ADDRESS", help="Where that listens.  [default: as --mqtt-host]")
@click.option("--wss-url", metavar="URL", help="The wss:// address of a reverse proxy in front of it, for tokens.")
@click.option("--require-login", is_flag=True, default=None, help="Require TLS and logins on loopback too.")
@click.option("--http-host", metavar="ADDRESS", help="Where HTTP listens; a token is needed beyond loopback.")
@http_port_option
@data_dir_option
@config_option
def collector(config: Path | None, **flags: Any) -> None:
    """Gather a fleet's forecasts, and serve the API and the dashboard. Without --broker, it runs its own."""
    loop = ServiceLoop()
    with ExitStack() as stack:
        _, alive = _start_collector(stack, collector_settings(config, own=True, **flags))
        collect_seldom()
        loop.serve(alive)


@click.command()
@click.option("--demo", is_flag=True, help="Add a synthetic fleet with weeks of history.")
@mqtt_port_option
@http_port_option
@data_dir_option
@config_option
def up(config: Path | None, demo: bool, **flags: Any) -> None:
    """Run a broker, a collector and this host's agent, until Ctrl-C."""
    loop = ServiceLoop()
    served = collector_settings(config, own=True, **flags)
    if demo:  # a fleet and a database of its own, so that made-up hosts never stand beside real ones
        served = replace(served, fleet=DEMO_FLEET, message_burst=10**6)
    load_settings = partial(agent_settings, config, own=True, data_dir=served.data_dir, fleet=served.fleet)
    settings = load_settings()
    import_libraries_lightly()
    from idlecast.agent.resolved_settings import ResolvedSettings
    from idlecast.cli.running_agent import RunningAgent

    ResolvedSettings.of(settings)  # a wrong setting should show before anything starts
    with ExitStack() as stack:
        identity = stack.enter_context(claimed_identity(settings))
        access, alive = _start_collector(stack, served)
        file = settings_file("agent", config, True, {"data_dir": served.data_dir})
        agent = RunningAgent(file, lambda: (load_settings(), access), identity.host, own_broker=not served.broker)
        stack.enter_context(agent)
        click.echo(f"This host  {identity.host}; `idlecast status` explains it. Ctrl-C stops everything.")
        if demo:
            from idlecast.collector.replay.demo import demo_fleet

            stack.enter_context(demo_fleet(access, served.fleet))
        loop.serve(alive, agent.watch)
