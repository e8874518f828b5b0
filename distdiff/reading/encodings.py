"""Bytes to text."""

import codecs
import io
import math
import re
from contextlib import suppress
from itertools import islice, pairwise

import charset_normalizer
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
_ENOUGH_FOR_STATISTICS, _SAMPLE_BYTES = 1000, 100_000


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _by_rank(letters: str) -> dict[str, float]:
    """Log probabilities that fall with the rank, as the letters of an alphabet do."""
    return {letter: -2.2 - 0.11 * rank for rank, letter in enumerate(letters)}


_LETTERS = _by_rank("оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфъёіїє") | _by_rank(
    "αοιετσνηυρπκμλωςδγάέίόχθήύφβώξζψ"
)
# The commonest characters of each two-byte code page lie in one range of its codes.
_COMMON = {"gb18030": (0xB0A1, 0xD7F9), "big5": (0xA440, 0xC67E), "cp932": (0x889F, 0x9872)}


def _likelihood(character: str, page: str) -> float:
    """Roughly the log probability of a character that is not ASCII, in text of that code page."""
    if page == "cp1252":
        return -3.5 if character.isalpha() or character in "°€£–’µ²³" else -9
    if page == "cp949" and "가" <= character <= "힣":
        number = ord(character) - ord("가")
        first, vowel, final = number // 588, number // 28 % 21, number % 28
        rare = (
            (first in (1, 4, 8, 10, 13))
            + (vowel in (2, 3, 7, 10, 14, 15))
            + (final not in (0, 1, 4, 8, 16, 17, 21))
        )
        return -7.6 - 2.2 * rare - 8 * (character.encode(page)[1] < 0xA1)
    if page in _COMMON:
        if page == "cp932" and "ぁ" <= character <= "ヿ":
            return -5
        low, high = _COMMON[page]
        code = character.encode(page, "replace")
        common = low <= int.from_bytes(code) <= high and (page != "gb18030" or code[-1] > 0xA0)
        return -7.8 - 0.4 * (page == "big5") if common else -7 * len(code)
    return _LETTERS.get(character.lower(), -14 if page == "cp949" else -9)


def _plausibility(sample: bytes, page: str) -> float:
    try:
        text = sample.decode(page)
    except UnicodeDecodeError:
        return -math.inf
    score = sum(_likelihood(character, page) for character in text if not character.isascii())
    if page in _COMMON:  # these scripts put no spaces between words
        score -= 12 * len(re.findall(r"[^\x00-\x7f] (?=[^\x00-\x7f])", text))
    for before, after in pairwise(text):
        if before.isalpha() and after.isalpha() and not (before + after).isascii():
            foreign = not (before.isascii() or after.isascii())
            score -= 3 * (foreign == (page == "cp1252")) + 4 * (
                before.islower() and after.isupper()
            )
    return score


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
    if len(words) < _ENOUGH_FOR_STATISTICS:
        return max(_CODE_PAGES, key=lambda page: _plausibility(words, page))
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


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
