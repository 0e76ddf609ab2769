"""Detecting the encoding of a text file.

Unicode can be recognised from its bytes, but a legacy code page cannot. Such a file is assumed to be Western
European, and `looks_western` checks that guess against the decoded text.
"""

import codecs
import re
from typing import IO

from walkfit_core.errors import DataError

#: The guess for text that is not Unicode.
WESTERN = "cp1252"

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# Text in another script, decoded as cp1252, shows runs of accented letters or symbols inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{2,3}$(?<![²³])|[ÃÂ][^\x00-\x7fÀ-ÿ]|[\ufffdƒ†‡ˆ‹›˜¤¦¨¬¯¸¶]"
    r"|[£¥¹³¼½¾±¿¡][A-Za-zÀ-ÿ](?<=[A-Za-zÀ-ÿ]..)|[£¥][A-Za-zÀ-ÿ]"
)


def detect_encoding(file: IO[bytes], name: str, given: str | None) -> str | None:
    """Return the encoding of `file`, or None if it is in a code page that the user has not named.

    A file that is recognisably Unicode is read as such whatever is `given`, because one --encoding flag
    applies to all the files of a local fleet.
    """
    file.seek(0)
    head = file.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        if unmarked := _unmarked_utf16(head):
            return unmarked
        if given is None:
            raise DataError(f"{name} holds NUL bytes, so it is damaged or not text; export it as CSV.")
        return given
    return "utf-8" if is_utf8(file) else given


def bytewise_encoding(head: bytes) -> str:
    """Return an encoding in which to search for line ends in a file that begins with `head`.

    It has an explicit byte order, so it works at any offset. UTF-8 also stands in for the code pages.
    """
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    return _unmarked_utf16(head) or "utf-8"


def looks_western(text: str) -> bool:
    return text.isascii() or not _NOT_WESTERN.search(text)


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_utf8(file: IO[bytes], *, may_be_cut: bool = False) -> bool:
    """Whether the whole file is valid UTF-8. With `may_be_cut`, it may end in the middle of a character."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := file.read(2**18):
            # One byte of an ASCII block is enough to expose a character left unfinished before it.
            decoder.decode(block[:1] if block.isascii() else block)
        decoder.decode(b"", final=not may_be_cut)
    except UnicodeDecodeError:
        return False
    return True
