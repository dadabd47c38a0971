"""A data folder made by hand, and its backup."""

import json
import os
import zipfile
from contextlib import closing

import msgspec
from click.testing import CliRunner

from idlecast.agent.identity import new_identity
from idlecast.agent.publish_targets import PublishTarget, write_targets
from idlecast.agent.storage.store import AgentStore
from idlecast.agent.tracker import Tracker
from idlecast.cli.main import cli
from idlecast.collector.broker.certificates import authority_pem
from idlecast.collector.broker.embedded import BrokerState
from idlecast.collector.broker.logins import COLLECTOR, Login, editing_logins, read_logins
from idlecast.collector.broker.nats_config import Listener
from idlecast.collector.roster import editing_roster
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.collector.storage.store import CollectorStore
from idlecast.collector.web.http_token import http_token
from tests.collector.support import NOW, batch, spells


class Folder:
    """A stopped collector's."""

    def __init__(self, path, *hosts):
        self.path, self.settings = path, CollectorSettings(data_dir=path)
        self.file = path.parent / "fleet.backup"
        path.mkdir()
        (path / "collector-default.session").write_text(path.name)
        self.start_broker()
        for host in hosts:
            self.join(host)

    def start_broker(self):
        with editing_logins(self.path) as logins:
            logins.users.setdefault(COLLECTOR, Login("collector", ""))
        return authority_pem(self.path), http_token(self.path)

    def join(self, host):
        with editing_logins(self.path) as logins:
            logins.users.setdefault(host, Login("host", "default"))
        with closing(CollectorStore(self.path / "collector-default.db", repair=False)) as store, store.transaction():
            store.put_batch(batch(spells(50), host=host), NOW)

    def add_every_other_file(self):
        """As `idlecast up` leaves them, with an agent."""
        state = BrokerState(Listener(port=1, require_login=True), os.getpid(), 0)
        (self.path / "broker.json").write_bytes(msgspec.json.encode(state))
        (self.path / "collector.fleet").write_text("default")
        with editing_roster(self.path, "default") as roster:
            roster.set_name("first-host", "render1")
        write_targets(self.path, [PublishTarget(new_identity(self.path).host, "default", None)])
        with closing(AgentStore(self.path)) as store:
            store.commit(spells(3), Tracker())

    def command(self, *words):
        return CliRunner().invoke(cli, [*map(str, words), "--data-dir", str(self.path)], catch_exceptions=False).output

    def run(self, command, *flags):
        return self.command(command, self.file, *flags)

    def hosts(self):
        return {record["host"] for record in export_records(self.settings)}

    def logins(self):
        return read_logins(self.path).users.keys() - {COLLECTOR}

    def contents(self):
        files = [path for path in self.path.iterdir() if not path.name.endswith((".lock", "-wal", "-shm"))]
        return {path.name: path.read_bytes() for path in files}


def repack(file, replaced=(), **manifest):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()} | dict(replaced)
    members["idlecast-backup.json"] = json.dumps(json.loads(members["idlecast-backup.json"]) | manifest)
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
