"""Text files as people save them: any common encoding, compressed or not."""

import codecs
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ...notes import warn

MAX_BYTES = 128 * 2**20
# Stands for a byte that means nothing in the file's encoding.
UNKNOWN_LETTER = "\ufffd"
# The UTF-32 marks precede those of UTF-16: one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes] | Any]:
    """The bytes of a file, unpacked if it is gzipped."""
    with path.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if zipped else path.open("rb") as opened:
            yield opened
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is truncated or corrupt: {error}") from None


def _decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether Windows-1252 had to be assumed for it."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace"), False
    if b"\0" in data:
        # In UTF-16 the high byte of a digit or a Latin letter is zero.
        zeros = {"utf-16-le": data[1::2].count(0), "utf-16-be": data[::2].count(0)}
        if max(zeros.values()) > len(data) / 4:
            return data.decode(max(zeros, key=zeros.__getitem__), errors="replace"), False
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        # Only the bytes that are not UTF-8 are guessed, for files that were edited in both.
        return data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252), True


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    """The bytes of a file, unpacked, which must not be more than ``max_bytes``."""
    data = b""
    if path.stat().st_size <= max_bytes:
        with open_binary(path) as stream:
            data = stream.read(max_bytes + 1)
    if max(len(data), path.stat().st_size) > max_bytes:
        raise ValueError(
            f"{path} is larger than the {max_bytes / 2**20:g} MiB allowed for this text file"
        )
    return data


def decode_file(path: Path, max_bytes: int = MAX_BYTES) -> tuple[str, bool]:
    """The text as `read_text` gives it, and whether Windows-1252 had to be assumed."""
    text, assumed = _decode(_read_bytes(path, max_bytes))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; from a spreadsheet, save as CSV")
    # One step at a time, so that no more than two copies exist.
    text = text.rstrip("\x1a")
    for old, new in (("\ufeff", ""), ("\u200b", ""), ("\u00a0", " "), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(old, new)
    return unicodedata.normalize("NFC", text), assumed


def warn_of_code_page(where: str, example: str) -> None:
    """Say that letters were decoded by a guess: no file states which code page it is in."""
    warn(
        f"{where} is not UTF-8, and was read as Windows-1252, which gives {example[:60]!r}. "
        "If that is wrong, save the file as UTF-8"
    )


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, without byte-order marks, and with plain spaces and line ends.

    A file that is not Unicode is read as Windows-1252, with a warning if that bears on more
    than its ``#`` comments.
    """
    text, assumed = decode_file(path, max_bytes)
    if assumed and (line := re.search(r"^[^#\n\x80-\uffff]*+[^#\n].*", text, re.MULTILINE)):
        warn_of_code_page(str(path), line[0])
    return text
