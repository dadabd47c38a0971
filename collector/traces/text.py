"""The one place where a file's bytes become lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from idlecast.collector.traces.options import ReadOptions
from idlecast.runtime.errors import InputError

MAX_LINE_CHARS = 2**20
MAX_EXPANSION = 200
ANY_EXPANSION_BYTES = 16 * 2**20
_BLOCK_BYTES = 2**18

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def printable(text: str) -> str:
    """Safe to show on a terminal, on one line."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _encoding_of(start: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        return given
    pairs = len(start) // 2
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if pairs // 2 < high_bytes.count(0) and start.count(0) < 1.2 * pairs:
            return encoding
    return "utf-8"


class TextFile:
    """A file, a pipe or `-` for standard input, which can be read from its start any number of times."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.name = "standard input" if str(path) == "-" else printable(str(path))
        self._noted: set[str] = set()
        try:
            "".encode(options.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"{options.encoding!r} is no encoding; give one like cp1252 or utf-16") from None
        with ExitStack() as stack:
            try:
                self._bytes: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            except OSError as error:
                raise self.error(f"cannot be read ({error.strerror}); check the path") from None
            if not self._bytes.seekable():
                pipe, self._bytes = self._bytes, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, self._bytes)
            self.size = self._bytes.seek(0, io.SEEK_END)
            self.close = stack.pop_all().close
        self.bytes_read = 0

    def error(self, message: str, line: int = 0) -> InputError:
        return InputError(f"{self.name}, line {line}: {message}" if line else f"{self.name}: {message}")

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self.options.notify(f"{self.name}: {printable(message)}")

    def _unpacked(self) -> Iterator[bytes]:
        self._bytes.seek(0)
        start = self._bytes.read(8)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise self.error("this is a workbook or a zip archive; save it as CSV, or unzip it")
        unpack = next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)
        self._bytes.seek(0)
        stream, position, total = unpack(self._bytes) if unpack else self._bytes, 0, 0
        while True:
            # Another pass over the file may have moved it since.
            self._bytes.seek(position)
            try:
                block = stream.read(_BLOCK_BYTES)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise self.error(f"it is damaged or cut short ({error}); fetch it again") from None
            if not block:
                return
            position = self.bytes_read = self._bytes.tell()
            total += len(block)
            if total > max(ANY_EXPANSION_BYTES, MAX_EXPANSION * position):
                raise self.error(f"it expands over {MAX_EXPANSION} times; if it really is a trace, decompress it first")
            yield block

    def blocks(self) -> Iterator[str]:
        """The text in pieces of any length, with every kind of line end as a newline."""
        decoder, line = None, 1
        for block in self._unpacked():
            if decoder is None:
                encoding = _encoding_of(block[:4096], self.options.encoding)
                errors = "surrogateescape" if encoding == "utf-8" and not self.options.encoding else "strict"
                decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
            text = self._decoded(decoder, block, line)
            line += text.count("\n")
            yield text
        if decoder:
            yield self._decoded(decoder, b"", line)

    def _decoded(self, decoder: io.IncrementalNewlineDecoder, block: bytes, line: int) -> str:
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            line += block.count(b"\n", 0, getattr(error, "start", 0))
            raise self.error("this is not text in that encoding; name the right one with --encoding", line) from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise self.error("a NUL byte shows that this is not text; export the data as text first", line)
        if not text.isascii():
            text, repairs = _NOT_UTF8.subn(_as_windows_1252, text.replace("\ufeff", ""))
            if repairs:
                self.note("not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
            text = text.replace("\xa0", " ").replace("\u202f", " ")
        if "\x1b" in text:
            text = _COLOUR_CODE.sub("", text)
        return text.replace("\x1a", "")  # the end-of-file mark of DOS

    def line_blocks(self) -> Iterator[list[str]]:
        rest, done = "", 0
        for block in self.blocks():
            *lines, rest = (rest + block).split("\n")
            if len(lines[0] if lines else rest) > MAX_LINE_CHARS:
                raise self.error(f"a line may hold {MAX_LINE_CHARS:,} characters; is this a trace?", done + 1)
            done += len(lines)
            yield lines
        if rest:
            yield [rest]

    def lines(self) -> Iterator[str]:
        """Every line without its end, blank ones too, so that `enumerate(..., 1)` gives line numbers."""
        for block in self.line_blocks():
            yield from block


def _as_windows_1252(escaped: re.Match[str]) -> str:
    """The five bytes that it lacks keep their numbers, so that different names stay different."""
    raw = escaped[0].encode("utf-8", "surrogateescape")
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
