"""A forecast's curve and plans as bytes, which JSON carries as base64. As numbers they would not fit in 3 kB."""

import struct

import numpy as np
from numpy.typing import ArrayLike, NDArray

from idlecast.models.contract import CHANCE_DIGITS, DEADLINES_S, MAX_CURVE_POINTS, QUANTILE_LEVELS

_TOP_BYTE = 255
_RADIANS_PER_STEP = np.pi / 2 / _TOP_BYTE

CHANCE_BY_BYTE = np.sin(_RADIANS_PER_STEP * np.arange(_TOP_BYTE + 1)) ** 2
"""The arcsine scale: its steps are 0.006 in the middle, and far finer near 0 and 1."""
MINUTES = struct.Struct(f"<{len(DEADLINES_S) * len(QUANTILE_LEVELS)}H")
CHANCE_UNITS: int = 10**CHANCE_DIGITS
"""A point of the curve counts its chance in whole ten-thousandths."""
_POINTS_BY_COUNT = [struct.Struct(f"<{count}I{count}H") for count in range(MAX_CURVE_POINTS + 1)]
POINT_BYTES = _POINTS_BY_COUNT[1].size


def chance_bytes(chances: ArrayLike) -> NDArray[np.uint8]:
    """
    >>> CHANCE_BY_BYTE[chance_bytes([0, 0.001, 0.7, 1])].round(4).tolist()
    [0.0, 0.0009, 0.7006, 1.0]
    """
    steps = np.arcsin(np.sqrt(np.asarray(chances, np.float32))) / _RADIANS_PER_STEP
    nearest: NDArray[np.uint8] = np.rint(steps).astype(np.uint8)
    return nearest


def chance_units(chances: ArrayLike) -> NDArray[np.uint16]:
    units: NDArray[np.uint16] = np.rint(np.asarray(chances) * CHANCE_UNITS).astype(np.uint16)
    return units


def pack_points(times_s: ArrayLike, chances: ArrayLike) -> bytes:
    """
    >>> unpack_points(pack_points([90, 604800], [0.99, 0.25]))
    ((90, 604800), (9900, 2500))
    """
    return np.asarray(times_s, "<u4").tobytes() + chance_units(chances).astype("<u2").tobytes()


def unpack_points(packed: bytes) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The times, and the chances in `CHANCE_UNITS`."""
    count = len(packed) // POINT_BYTES
    values = _POINTS_BY_COUNT[count].unpack(packed)
    return values[:count], values[count:]


def pack_minutes(minutes: ArrayLike) -> bytes:
    return np.asarray(minutes, "<u2").tobytes()


def unpack_minutes(packed: bytes) -> NDArray[np.uint16]:
    """By deadline and level."""
    return np.frombuffer(packed, "<u2").reshape(len(DEADLINES_S), len(QUANTILE_LEVELS))
