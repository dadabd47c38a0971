"""`idlecast agent`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from idlecast.agent.identity import Identity, new_identity, read_identity
from idlecast.agent.settings import AgentSettings
from idlecast.cli.access import broker_access, broker_option, fleet_of, fleet_option, join_option, read_token
from idlecast.cli.folder_owner import refuse_links
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.service_loop import ServiceLoop
from idlecast.cli.settings import agent_settings, settings_file
from idlecast.protocol.access import Access, Token
from idlecast.runtime.folders import exclusive, prepare_folder
from idlecast.runtime.footprint import import_libraries_lightly, keep_heap_small, settle_heap, stop_interning


@contextmanager
def claimed_identity(settings: AgentSettings, token: Token | None = None) -> Iterator[Identity]:
    """Holds the data folder for one agent."""
    refuse_links(settings.data_dir)
    with exclusive(prepare_folder(settings.data_dir), "agent"):
        yield (None if token else read_identity(settings.data_dir)) or new_identity(settings.data_dir, token)


@click.command()
@broker_option
@join_option
@fleet_option
@click.option("--label", help="A name for this host that coordinators may see.")
@data_dir_option
@config_option
def agent(config: Path | None, join: str | None, **flags: Any) -> None:
    """Observe this host and publish its forecasts, in the foreground."""
    token = read_token(join)
    loop = ServiceLoop()
    settings = agent_settings(config, own=True, **flags)
    keep_heap_small()
    import_libraries_lightly()
    from idlecast.agent.resolved_settings import ResolvedSettings
    from idlecast.cli.running_agent import RunningAgent

    ResolvedSettings.of(settings)  # a wrong setting should show before a token replaces the identity
    with claimed_identity(settings, token) as identity:

        def load() -> tuple[AgentSettings, Access]:
            current = agent_settings(config, own=True, **flags)
            access = broker_access(current, identity.token, identity.host)
            return replace(current, fleet=fleet_of(current, identity.token)), access

        with RunningAgent(settings_file("agent", config, True, flags), load, identity.host) as running:
            settle_heap()
            stop_interning()
            loop.serve(running.watch)
