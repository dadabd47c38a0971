"""How hosts and times are spelled in the CSV that we write."""

import numpy as np

from idlecast.models.history import Ints

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def host_cell(host: str) -> str:
    """Quoted where CSV needs it, and with an apostrophe where a spreadsheet would run the name as a formula."""
    text = f"'{host}" if host.lstrip("'").startswith(_FORMULA_STARTS) else host
    if text.startswith("#") or any(mark in text for mark in ',;\t"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def host_of_cell(cell: str) -> str:
    """Takes off the apostrophe that `host_cell` adds."""
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell


def _offset_text(offset_s: int) -> str:
    minutes, seconds = divmod(abs(offset_s), 60)
    text = f"{'-' if offset_s < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"
    return f"{text}:{seconds:02}" if seconds else text


def iso_times(times_s: Ints, offsets_s: Ints) -> list[bytes]:
    offsets, which = np.unique(offsets_s, return_inverse=True)
    suffixes = np.array([_offset_text(offset_s) for offset_s in offsets.tolist()], "S")
    local = (times_s + offsets_s).astype("datetime64[s]").astype("S19")
    times: list[bytes] = np.strings.add(local, suffixes[which]).tolist()
    return times
