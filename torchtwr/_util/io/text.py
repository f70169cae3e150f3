"""Reading text files as people's editors save them."""

import codecs
import errno
import os
import re
from pathlib import Path

from torchtwr._util.errors import InputError

_MAX_TEXT_BYTES = 64 << 20
# Unlike Path's methods, these are False too for a name that the system refuses, such as one that is too long.
exists = os.path.exists
is_file = os.path.isfile


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with no byte-order mark and LF line ends."""
    return decode_text(read_bytes(path, _MAX_TEXT_BYTES), os.fspath(path))


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """Raises FileNotFoundError, or an InputError for a file that is unreadable or past the limit."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            data = b"" if size > limit else file.read(size or limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path)) from None
    except (OSError, ValueError) as error:
        cause = "it is a folder" if os.path.isdir(path) else getattr(error, "strerror", error)  # noqa: PTH112
        raise InputError(f"{path}: cannot be read: {cause}") from error
    if max(size, len(data)) > limit:
        raise InputError(f"{path}: the file is past the limit of {limit >> 20} MiB")
    return data


def decode_text(data: bytes, source: str) -> str:
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # A mark may be doubled by a second editor, and DOS ends a file with Ctrl-Z.
            text = text.lstrip("\ufeff").removesuffix("\x1a")
            return re.sub("\r+\n|\r", "\n", text)
    raise InputError(f"{source}: not a text file, or one with a damaged encoding; save it as UTF-8")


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
