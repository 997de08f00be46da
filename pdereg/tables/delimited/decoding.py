"""From bytes to text."""

import codecs
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from pdereg.base.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850", "cp1251", "cp1253", "cp1254", "cp1257")
_MULTIBYTE_PAGES = ("cp932", "gb18030", "cp949", "cp950")


@dataclass(frozen=True)
class Decoded:
    """A file's text, with line feeds for its line ends. `rivals` are code pages that fit it as well."""

    text: str
    encoding: str
    rivals: tuple[str, ...] = ()
    is_damaged: bool = False

    def doubt(self, piece: str) -> str | None:
        """Why a piece of the text cannot be trusted, or None if it can."""
        if self.is_damaged and "\ufffd" in piece:
            return f"has a byte that is not UTF-8, unlike the rest of the file, in {piece!r}. Type it again."
        if not self.rivals or piece.isascii():
            return None
        raw = piece.encode(self.encoding, "replace")
        for rival in self.rivals:
            if (other := raw.decode(rival, "replace")) != piece:
                return (
                    f"is not UTF-8, and reads {piece!r} in {self.encoding} but {other!r} in {rival}. "
                    f"Name the code page, as in --encoding {self.encoding}, or save the file as UTF-8."
                )
        return None


def decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> Decoded:
    """Decode a file. The column `names` that it should hold rule out the code pages that garble them."""
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    if known := marked or encoding or _wide_encoding(raw):
        try:
            return Decoded(_tidy(raw.decode(known)), known)
        except LookupError:
            raise InputError(f"--encoding {known!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
        except UnicodeDecodeError as error:
            line = raw[: error.start].decode(known, "replace").count("\n") + 1
            remedy = "Save the file again as UTF-8." if marked else "Name the right one with --encoding."
            raise InputError(
                f"line {line} holds {raw[error.start : error.end]!r}, which is not valid {known}. {remedy}"
            ) from None
    with suppress(UnicodeDecodeError):
        return Decoded(_tidy(raw.decode()), "utf-8")
    # Code pages seldom form valid UTF-8 by chance, so more good letters than bad mean a few stray bytes.
    patched = raw.decode(errors="replace")
    if len(patched) - len(patched.encode("ascii", "ignore")) > 2 * patched.count("\ufffd"):
        return Decoded(_tidy(patched), "utf-8", is_damaged=True)
    best, *rivals = _plausible_pages(raw, names)
    return Decoded(_tidy(raw.decode(best)), best, tuple(rivals))


def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and invisible characters."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def _wide_encoding(raw: bytes) -> str | None:
    """Digits and delimiters leave zero bytes in UTF-16 and UTF-32, on the side that tells the order."""
    head = raw.rstrip(b"\0")[:4096]
    zeros = [head[start::4].count(0) for start in range(4)]
    if sum(zeros) * 10 <= len(head):
        return None
    if min(zeros[1], zeros[2]) * 8 > len(head):
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    return "utf-16-le" if zeros[1] + zeros[3] > zeros[0] + zeros[2] else "utf-16-be"


def _plausible_pages(raw: bytes, names: Sequence[str]) -> list[str]:
    keys = [name_key(name) for name in names if not name.isascii()]
    found = {}
    for page in _CODE_PAGES + _MULTIBYTE_PAGES:
        with suppress(UnicodeDecodeError):
            start = raw.decode(page)[:20_000]
            found[page] = sum(key in name_key(start) for key in keys)
    return [page for page, count in found.items() if count == max(found.values())]


def _tidy(text: str) -> str:
    # Joined files have a mark at each join, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a NUL byte, so the file is damaged or is not text. "
            "Save it as CSV or Parquet, or name its --encoding."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A table that was pasted from Markdown keeps its fences.
    return text.rstrip().removesuffix("```") if text.startswith("```") else text
