"""Text files as people save them: any common encoding, compressed or not."""

import codecs
import gzip
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

MAX_BYTES = 128 * 2**20
# Stands for a byte that is not UTF-8. Which letter it was depends on an unknown code page.
UNKNOWN_LETTER = "\ufffd"
# The UTF-32 marks come first: one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return "utf-8"


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, without byte-order marks, and with plain spaces and line ends."""
    data = b""
    if path.stat().st_size <= max_bytes:
        with open_binary(path) as stream:
            data = stream.read(max_bytes + 1)
    if max(len(data), path.stat().st_size) > max_bytes:
        raise ValueError(
            f"{path} is larger than the {max_bytes / 2**20:g} MiB allowed for this text file"
        )
    text = data.decode(_encoding(data), errors="replace").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; from a spreadsheet, save as CSV")
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")
