"""Bytes to text."""

import codecs
from itertools import pairwise

import charset_normalizer

from distdiff.errors import DistdiffError, counted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_REMEDY = "--set reading.encoding=NAME"


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _code_page(content: bytes) -> str:
    """Only the lines that are not ASCII tell code pages apart."""
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    # Western text has its accents singly, between ASCII letters; other scripts have runs.
    high = [byte >= 0x80 for byte in sample]
    in_runs = sum(this and following for this, following in pairwise(high))
    if in_runs < sum(high) / 4:
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding := encoding or _declared(content):
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except (LookupError, UnicodeDecodeError) as error:
            raise DistdiffError(f"Cannot decode the file: {error}. Use {_REMEDY}.") from None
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
        f"The file is not UTF-8 and was read as {guess}. If names look wrong, use {_REMEDY}."
    )
    return content.decode(guess, errors="replace")
