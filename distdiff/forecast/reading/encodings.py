"""Bytes to text, by the encoding that is given or that chardet finds."""

import codecs
import io
import re
from itertools import islice

import chardet
import numpy as np
import pyarrow as pa

from distdiff.errors import DistdiffError, option

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def _code_page(content: bytes) -> str:
    """Show chardet only the words that are not ASCII. Among numbers, it misreads half of them."""
    lines = islice((line for line in io.BytesIO(content) if not line.isascii()), 200)
    words = re.split(rb"[\t\r\n,;\d]+", b"".join(lines)[:100_000])
    sample = b",".join(dict.fromkeys(word for word in words if not word.isascii()))
    # Western text has its accents singly, between ASCII letters; other scripts have runs.
    if (
        len(re.findall(rb"[\x80-\xff](?=[\x80-\xff])", sample))
        < sum(byte > 127 for byte in sample) / 4
    ):
        return "cp1252"
    return chardet.detect(sample, include_encodings=_CODE_PAGES)["encoding"] or "cp1252"


def _is_utf8(content: bytes) -> bool:
    """Check every byte in place, as a copy of a large file is dear."""
    ends = pa.py_buffer(np.array([0, len(content)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(content)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    remedy = option("reading.encoding")
    name = encoding or str(chardet.detect(content)["encoding"]).lower()  # from the first 200 kB
    if name == "none":  # no text at all, which the next step says
        return content
    is_certain = bool(encoding) or name.startswith(("utf-16", "utf-32"))
    if not is_certain and _is_utf8(content):
        return content.removeprefix(codecs.BOM_UTF8)
    if guessed := not (is_certain or name == "utf-8-sig"):
        name = _code_page(content)
        notes.append(
            f"The file is not UTF-8 and was read as {name}. If names look wrong, use {remedy}."
        )
    try:
        return (
            content.decode(name, "replace" if guessed else "strict").removeprefix("\ufeff").encode()
        )
    except (LookupError, UnicodeError) as error:
        raise DistdiffError(f"Cannot decode the file: {error}. Use {remedy}.") from None
