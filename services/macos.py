"""The service under launchd: a daemon with an account of its own or, with `--user`, a launch agent."""

import os
import plistlib
import subprocess
import sys
import time
from pathlib import Path

from idlecast.runtime.errors import Failure
from idlecast.runtime.install_steps import ROLE_FILES, Folder, Remove, RunCommand, Write
from idlecast.runtime.service_access import installation_paths, why_unreadable
from idlecast.services.contract import (
    ENTRY_MODULE,
    InstallRequest,
    ServiceManager,
    ServiceStep,
    ServiceTarget,
    SystemCall,
    refuse_collector,
    secret_steps,
)

assert sys.platform != "win32"

import grp
import pwd

LABEL = "org.idlecast.agent"
ACCOUNT = "_idlecast"
_ALL_LOCAL_USERS = "staff"
_ACCOUNT_IDS = range(450, 500)  # people begin at 501, and Apple's own accounts grow upward from 300
_STOP_WITHIN_S = 30


def _account_steps() -> list[ServiceStep]:
    """No password, shell or home. The id is set last, so an account that was left half made is not found."""
    users = {user.pw_name: user.pw_uid for user in pwd.getpwall()}
    groups = {group.gr_name: group.gr_gid for group in grp.getgrall()}
    if users.get(ACCOUNT, -1) in _ACCOUNT_IDS:
        return []
    taken = {*users.values(), *groups.values()}
    number = groups.get(ACCOUNT) or next((number for number in _ACCOUNT_IDS if number not in taken), None)
    if number is None:
        raise Failure(f"no user id from {_ACCOUNT_IDS[0]} to {_ACCOUNT_IDS[-1]} is free for the service; add --user")
    group = {"Password": "*", "PrimaryGroupID": number}
    user = group | {"UserShell": "/usr/bin/false", "NFSHomeDirectory": "/var/empty", "IsHidden": 1, "UniqueID": number}
    return [
        RunCommand(("dscl", ".", "-create", f"/{kind}/{ACCOUNT}", key, str(value)))
        for kind, attributes in (("Groups", group), ("Users", user))
        for key, value in attributes.items()
    ]


def _is_known_to_launchd(domain_or_service: str) -> bool:
    return subprocess.run(["launchctl", "print", domain_or_service], capture_output=True, check=False).returncode == 0


class LaunchdManager(ServiceManager):
    def __init__(self, target: ServiceTarget) -> None:
        refuse_collector(target)
        super().__init__(target)
        self._domain = f"gui/{os.getuid()}" if target.user else "system"
        folder = Path.home() / "Library/LaunchAgents" if target.user else Path("/Library/LaunchDaemons")
        self._plist_file = folder / f"{LABEL}.plist"

    def check_may_change(self) -> None:
        if not self.target.user and os.geteuid() != 0:
            raise Failure("a system service needs root; use sudo, or add --user")
        if self.target.user and os.geteuid() == 0:
            raise Failure("--user installs for the user who runs it; leave out sudo")

    def installation_problem(self) -> str | None:
        if self.target.user or not (cause := why_unreadable(installation_paths(), hidden=[Path("/Users")])):
            return None
        return (
            f"the service could not read this installation: {cause.replace('its sandbox hides', 'it keeps out of')}. "
            "`uv tool` and `pipx` install into your home folder. Add --user, or install for all users: "
            "`sudo python3 -m venv /opt/idlecast`, then `sudo /opt/idlecast/bin/pip install` with the wheel or URL"
        )

    def install_steps(self, request: InstallRequest) -> list[ServiceStep]:
        data_dir = self.target.data_dir
        steps: list[ServiceStep] = []
        if self.target.user:
            steps.append(SystemCall("check that you are logged in at the Mac's screen", self._check_graphical_login))
        steps += [*self.stop_steps(), Folder(data_dir, 0o700 if self.target.user else 0o750)]
        steps += secret_steps(self.target, request)
        if request.config:
            steps.append(request.config)
        if not self.target.user:
            steps += _account_steps()
            # On macOS a new file takes its folder's group, so every local user can read the status report.
            is_roots = not self.staged(data_dir).exists() or self.staged(data_dir).stat().st_uid == os.geteuid()
            for name, content in (request.user_files or {}).items():
                is_new = not self.staged(data_dir / name).exists()
                if is_new:
                    steps.append(Write(data_dir / name, content, secret=True))
                if is_new or is_roots:
                    steps.append(RunCommand(("chmod", "-h", "660", str(data_dir / name))))
            if is_roots:  # once the folder is the account's, a hard link in it would hand over any file
                steps.append(RunCommand(("chown", "-R", "-P", f"{ACCOUNT}:{_ALL_LOCAL_USERS}", str(data_dir))))
        return [
            *steps,
            Write(self._plist_file, plistlib.dumps(self._job_definition())),
            RunCommand(("launchctl", "enable", f"{self._domain}/{LABEL}")),
            RunCommand(("launchctl", "bootstrap", self._domain, str(self._plist_file))),
        ]

    def _check_graphical_login(self) -> None:
        """A user's `gui` domain exists only then. Without it, `bootstrap` fails with a message that names no cause."""
        if not _is_known_to_launchd(self._domain):
            raise Failure(
                "--user needs you to be logged in at the Mac's screen, and ssh is not enough; "
                "log in there, or install the system service with sudo and without --user"
            )

    def _job_definition(self) -> dict[str, object]:
        """launchd.plist(5) describes each key. When the job ends, launchd kills its process group: the refit child."""
        account = {} if self.target.user else {"UserName": ACCOUNT, "GroupName": ACCOUNT}
        return {
            "Label": LABEL,
            "ProgramArguments": [sys.executable, "-I", "-m", ENTRY_MODULE, str(self.target.data_dir)],
            **account,
            "RunAtLoad": True,
            "KeepAlive": {"SuccessfulExit": False},
            "ThrottleInterval": 30,
            "ExitTimeOut": _STOP_WITHIN_S,
            "Nice": 19,
            "LowPriorityIO": True,
            "Umask": 0o077,
            "StandardErrorPath": str(self.target.data_dir / "agent.stderr.log"),  # for a Python that cannot start
        }

    def stop_steps(self) -> list[ServiceStep]:
        stop = RunCommand(("launchctl", "bootout", f"{self._domain}/{LABEL}"), may_fail=True)  # it may not be loaded
        return [stop, SystemCall("wait until launchd has unloaded it", self._await_unloading)]

    def _await_unloading(self) -> None:
        """`bootout` can return first, and `bootstrap` would then fail."""
        deadline_s = time.monotonic() + _STOP_WITHIN_S + 5
        service = f"{self._domain}/{LABEL}"
        while _is_known_to_launchd(service):
            if time.monotonic() > deadline_s:
                raise Failure(f"the service does not stop; see `launchctl print {service}`")
            time.sleep(0.2)

    def uninstall_steps(self, *, purge: bool) -> list[ServiceStep]:
        """The account stays, so that its number cannot pass to another."""
        paths = [self._plist_file]
        data_dir = self.target.data_dir
        if purge and self.target.user:  # a user's agent and collector share one folder
            names = {path.name for pattern in ROLE_FILES["agent"] for path in self.staged(data_dir).glob(pattern)}
            paths += sorted({self.target.config_file, *(data_dir / name for name in names)})
        elif purge:
            paths += [self.target.config_file, data_dir]
        return [Remove(path) for path in paths]

    def notes(self, request: InstallRequest) -> list[str]:
        if self.target.user:
            return ["It runs only while you are logged in."]
        return ["macOS hides other users' CPU time from it, so it counts guest work as yours. It reports such work."]
