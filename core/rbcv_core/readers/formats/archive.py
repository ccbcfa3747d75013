"""Checks the zip archive of a workbook before any XML parser sees it."""

import io
import re
import zipfile
from typing import NamedTuple

from rbcv_core.readers.limits import (
    MAX_CELLS,
    MAX_SHEETS,
    MAX_STYLE_BYTES,
    MAX_UNPACKED_BYTES,
    check_count,
    refusal,
)


class Archive(NamedTuple):
    data: bytes
    has_formulas: bool
    uncalculated: bool  # written by a program that saves 0 for each formula and leaves the rest to the spreadsheet


def checked_archive(data: bytes) -> Archive:
    """A copy that holds only the XML parts, uncompressed, so that no part can outgrow its declared size."""
    with zipfile.ZipFile(io.BytesIO(data)) as source:
        members = [member for member in source.infolist() if member.filename.endswith((".xml", ".rels"))]
        if "xl/workbook.xml" not in source.namelist():
            raise refusal("the file is a zip archive (or .ods, .xlsb, .numbers), not xlsx. Save it as .xlsx or CSV")
        check_count(len(members), 50 * MAX_SHEETS, "parts")
        check_count(sum(member.file_size for member in members), MAX_UNPACKED_BYTES, "bytes when unpacked")
        parts = {}
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unusual compression")
            with source.open(member) as stream:
                parts[member.filename] = stream.read(member.file_size)
    _check_parts(parts)
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as target:
        for name, part in parts.items():
            target.writestr(name, part)
    return Archive(
        copy.getvalue(),
        has_formulas=any(re.search(rb"[<:]f[ >/]", part) for part in parts.values()),
        uncalculated=bool(re.search(rb'fullCalcOnLoad="(1|true)"', parts["xl/workbook.xml"])),
    )


def _check_parts(parts: dict[str, bytes]) -> None:
    # Entities would let a small part expand in the parser; UTF-16 would hide them from this search.
    if any(b"<!DOCTYPE" in part.replace(b"\0", b"") for part in parts.values()):
        raise refusal("the workbook declares an XML document type, which xlsx forbids. Save it again as .xlsx or CSV")
    check_count(len(parts.get("xl/styles.xml", b"")), MAX_STYLE_BYTES, "bytes of cell styles")
    check_count(len(re.findall(rb"[<:]sheet\s", parts["xl/workbook.xml"])), MAX_SHEETS, "sheets")
    check_count(sum(part.count(b"<") for part in parts.values()), 2 * MAX_CELLS, "XML tags")
