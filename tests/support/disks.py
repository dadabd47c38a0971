"""A small file system of its own, which a test can really fill."""

import itertools
import os
import subprocess
from contextlib import suppress

import pytest


class Disk:
    """A tmpfs at `path`. Mounting needs root, so elsewhere the test is skipped, except in CI."""

    def __init__(self, path, size="48m"):
        self.path, self._size = path, size

    def __enter__(self):
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._mount("-t", "tmpfs", "-o", f"size={self._size},nr_inodes=500,mode=700", "tmpfs")
        except (OSError, subprocess.CalledProcessError):
            required = os.environ.get("CI") and os.geteuid() == 0
            (pytest.fail if required else pytest.skip)("mounting a tmpfs needs root on Linux")
        return self

    def __exit__(self, *_):
        subprocess.run(["umount", "--lazy", self.path], check=True)

    def _mount(self, *arguments):
        subprocess.run(["mount", *arguments, self.path], check=True, capture_output=True)

    def fill(self, inodes=False):
        """May be called again, to take whatever has been freed since."""
        with (self.path / "filler").open("ab", buffering=0) as filler:
            for chunk in (bytes(2**20), bytes(4096)):
                with suppress(OSError):
                    while filler.write(chunk):
                        pass
        with suppress(OSError):
            for number in itertools.count() if inodes else ():
                (self.path / f"filler{number}").touch()

    def free(self):
        for filler in self.path.glob("filler*"):
            filler.unlink()
