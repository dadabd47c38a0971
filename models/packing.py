"""How a forecast's plans are held as bytes, which JSON carries as base64. As numbers they would not fit in 3 kB."""

import struct

import numpy as np
from numpy.typing import ArrayLike, NDArray

from idlecast.models.contract import DEADLINES_S, QUANTILE_LEVELS

_TOP_BYTE = 255
_RADIANS_PER_STEP = np.pi / 2 / _TOP_BYTE

CHANCE_BY_BYTE = np.sin(_RADIANS_PER_STEP * np.arange(_TOP_BYTE + 1)) ** 2
"""The arcsine scale: its steps are 0.006 in the middle, and far finer near 0 and 1."""
MINUTES = struct.Struct(f"<{len(DEADLINES_S) * len(QUANTILE_LEVELS)}H")


def chance_bytes(chances: ArrayLike) -> NDArray[np.uint8]:
    """
    >>> CHANCE_BY_BYTE[chance_bytes([0, 0.001, 0.7, 1])].round(4).tolist()
    [0.0, 0.0009, 0.7006, 1.0]
    """
    steps = np.arcsin(np.sqrt(np.asarray(chances, np.float32))) / _RADIANS_PER_STEP
    nearest: NDArray[np.uint8] = np.rint(steps).astype(np.uint8)
    return nearest


def pack_minutes(minutes: ArrayLike) -> bytes:
    return np.asarray(minutes, "<u2").tobytes()


def unpack_minutes(packed: bytes) -> NDArray[np.uint16]:
    """By deadline and level."""
    return np.frombuffer(packed, "<u2").reshape(len(DEADLINES_S), len(QUANTILE_LEVELS))
