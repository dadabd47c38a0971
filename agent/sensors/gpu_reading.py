"""What each source of GPU figures reports."""

from typing import NamedTuple


class EngineUse(NamedTuple):
    """One process's share of one engine, such as the GPU's shaders or its video decoder."""

    pid: int
    engine: str
    percent: float
    is_video: bool = False


class GpuReading(NamedTuple):
    """`total_percent` is the busiest GPU's, whoever uses it. None means that the figure cannot be had."""

    total_percent: float | None = None
    by_process: list[EngineUse] | None = None
