"""Reads text however it was saved or typed."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY_ENCODING = "Windows-1252"


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, so that one stray byte does not garble the rest."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(LEGACY_ENCODING, errors="replace"), error.end


codecs.register_error("rbcv-legacy", _as_legacy)


def decode(data: bytes) -> tuple[str, bool]:
    """The text, with plain newlines, and whether its code page had to be assumed.

    Digits and ASCII names read the same in every code page, so the assumption can only affect labels.
    Raises `ValueError` for data that is not text.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "")
    if not encoding and (head := data[:400]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"it is not valid {encoding.upper()} text") from None
        text, assumed = data.decode("utf-8-sig", errors="rbcv-legacy"), True
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("it is not a text file")
    return text, assumed


def number_or_text(text: str) -> object:
    """A typed number, or a list of them if there are commas. Anything else stays text, for validation to name."""
    if "," in text:
        return [number_or_text(part) for part in text.strip("[]").split(",")]
    if re.fullmatch(r"\s*[+-]?[0-9]{1,18}\s*", text):
        return int(text)
    # In a query string the plus of 1e+3 arrives as a space.
    if re.fullmatch(r"\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+ -]?[0-9]+)?\s*", text[:400]) and len(text) <= 400:
        return float(text.replace(" ", ""))
    return text
