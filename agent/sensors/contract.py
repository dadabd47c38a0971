"""What a sensor of the owner's presence looks like. To add one, write a subclass in a file of this folder."""

import pkgutil
from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

from idlecast.agent import sensors
from idlecast.agent.settings import AgentSettings


class NoData(Exception):
    """The sensor works, but has nothing that it may watch. The text follows "the NAME sensor"."""


class PresenceSensor(ABC):
    """A sign that the owner needs the machine, whatever its load. It needs no root and runs no command."""

    name: ClassVar[str]
    reason: ClassVar[str]
    """Why the host is busy, as `status` says it. It never leaves the machine."""

    def __init__(self, settings: AgentSettings) -> None:
        self.settings = settings

    @abstractmethod
    def is_enabled(self) -> bool: ...

    @abstractmethod
    def is_busy(self) -> bool:
        """Asked at each sample. An exception is reported, and costs only this sensor's answer."""


def presence_sensors() -> list[type[PresenceSensor]]:
    """Every subclass in this folder, by file name."""
    found = []
    for file in pkgutil.iter_modules(sensors.__path__):
        module = import_module(f"{sensors.__name__}.{file.name}")
        found += [kind for kind in PresenceSensor.__subclasses__() if kind.__module__ == module.__name__]
    return found
