"""Arrays as short JSON strings: a fifth the size of a list of numbers on disk, and an eighth in memory."""

from binascii import a2b_base64, b2a_base64

import numpy as np

from idlecast.models.history import Floats


def pack(values: Floats) -> str:
    return b2a_base64(values.astype("<f4").tobytes(), newline=False).decode()


def unpack(text: str) -> Floats:
    """The values, flattened, to single precision."""
    return np.frombuffer(a2b_base64(text), "<f4").astype(np.float64)
