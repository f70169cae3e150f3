"""Reading text files as people's editors save them."""

import codecs
import errno
import os
from pathlib import Path

from torchtwr.errors import InputError


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with no byte-order mark and LF line ends."""
    path = Path(path)
    try:
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path)) from None
    except OSError as error:
        cause = "it is a folder" if path.is_dir() else error.strerror
        raise InputError(f"{path}: cannot be read: {cause}") from error
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not a text file, or one with a damaged encoding; save it as UTF-8")


def _likely_encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # first: UTF-16's mark is a prefix
        return ["utf-32"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if data.startswith(codecs.BOM_UTF8):
        return ["utf-8-sig"]
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    if data[1::2].count(0) > len(data) / 4:
        return ["utf-16-le"]
    if data[::2].count(0) > len(data) / 4:
        return ["utf-16-be"]
    return ["utf-8", "cp1252"]
