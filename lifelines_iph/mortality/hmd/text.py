"""Get the text of a path or an open file, in whatever encoding it was saved."""

import codecs
import os
import re
from pathlib import Path
from typing import IO

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

MAX_MEGABYTES = 50
_MAX_SIZE = MAX_MEGABYTES * 10**6
# Zip (which includes .xlsx), gzip and .xls.
_PACKED = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")


def file_name(source: Source) -> str:
    """Return the name without its folder, or nothing for a stream that has none."""
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", "")
    return Path(path).name if isinstance(path, str | os.PathLike) else ""


def read_text(source: Source) -> str:
    """Return the whole text, with no byte-order mark and with plain line ends."""
    content = _read(source)
    if len(content) > _MAX_SIZE:
        raise ValueError(
            f"it is over the size limit of {MAX_MEGABYTES} MB, far above any HMD file."
        )
    text = _decode(content) if isinstance(content, bytes) else content
    if "\0" in text:
        raise ValueError(
            "it is not plain text. If it was saved as UTF-16, pass its path or open it with 'rb'."
        )
    # The last three characters are UTF-8's mark, as a file opened in a Windows code page shows it.
    return text.lstrip("\ufeffï»¿").replace("\r\n", "\n").replace("\r", "\n")


def _read(source: Source) -> str | bytes:
    if isinstance(source, str) and re.match(r"\w{2,}://", source):
        raise ValueError("it is a URL. Download the file, and pass its path.")
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return _read(file)
    if not callable(getattr(source, "read", None)):
        raise TypeError(f"Expected a path or an open file, not {type(source).__name__}.")
    try:
        return source.read(_MAX_SIZE + 1)
    except UnicodeError as error:
        raise ValueError(
            "it was opened with the wrong encoding. Pass its path, or open it with 'rb'."
        ) from error


def _decode(content: bytes) -> str:
    if content.startswith(_PACKED):
        raise ValueError("it is an archive or a workbook. Unpack it, or save the sheet as CSV.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # The wrong code page can spoil a letter of the title, but never a digit.
        return content.decode("cp1252", "replace")
