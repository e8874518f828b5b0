"""Bytes to text."""

import codecs
import io
import re
from contextlib import suppress
from itertools import islice, pairwise

import chardet
import numpy as np
import pyarrow as pa

from distdiff.errors import DistdiffError, counted, option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 100_000


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _code_page(content: bytes) -> str:
    """Only the words that are not ASCII tell code pages apart, and each of them only once."""
    lines = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(islice(lines, 200))[:_SAMPLE_BYTES]
    # Western text has its accents singly, between ASCII letters; other scripts have runs.
    high = [byte >= 0x80 for byte in sample]
    if sum(this and following for this, following in pairwise(high)) < sum(high) / 4:
        return "cp1252"
    words = b",".join(
        dict.fromkeys(w for w in re.split(rb"[\t\r\n,;\d]+", sample) if not w.isascii())
    )
    guess = chardet.detect(words, include_encodings=_CODE_PAGES)["encoding"]
    return codecs.lookup(guess or "cp1252").name


def _decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    remedy = option("reading.encoding")
    if encoding := encoding or _declared(content):
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeDecodeError) as error:
            raise DistdiffError(f"Cannot decode the file: {error}. Use {remedy}.") from None
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("utf-8-sig", errors="replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 3 * damaged:
        notes.append(f"Replaced {counted(damaged, 'byte')} of invalid UTF-8.")
        return text
    guess = _code_page(content)
    notes.append(
        f"The file is not UTF-8 and was read as {guess}. If names look wrong, use {remedy}."
    )
    return content.decode(guess, errors="replace")


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The same bytes where they are UTF-8 already, as a copy of a large file is dear."""
    if not (encoding or _declared(content)):
        with suppress(pa.ArrowInvalid):
            ends = pa.py_buffer(np.array([0, len(content)]))
            pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(content)).validate(full=True)
            return content.removeprefix(codecs.BOM_UTF8)
    return _decoded(content, encoding, notes).encode(errors="replace")
