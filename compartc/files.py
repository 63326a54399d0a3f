"""Reading users' files as they were saved, and writing files whole or not at all."""

import codecs
import contextlib
import os
import shutil
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from compartc.diagnostics import error
from compartc.spelling import did_you_mean

PathLike = str | os.PathLike[str]

_MOST_BYTES = 250_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class File(NamedTuple):
    """A file as it was when it was read."""

    path: Path
    data: bytes

    def __str__(self) -> str:
        return str(self.path)


class Snapshot:
    """The files of a folder, each read once, so that all that is made from them agrees."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._files: dict[Path, File] = {}

    def read(self, name: str) -> File:
        if (path := self.folder / name) not in self._files:
            self._files.setdefault(path, File(path, read_bytes(path)))
        return self._files[path]


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            # A pipe or a device has no size, and may have no end.
            size = os.fstat(stream.fileno()).st_size
            data = b"" if size > _MOST_BYTES else stream.read(-1 if size else _MOST_BYTES + 1)
    except FileNotFoundError:
        neighbours = [file.name for file in path.parent.glob("*") if file.suffix == path.suffix]
        hint = did_you_mean(path.name, neighbours, "check the path")
        raise error("E501", f"there is no file `{path}`", hint) from None
    except (OSError, ValueError) as cause:
        raise error("E501", f"cannot read `{path}`: {_reason(cause)}", "name a readable file") from None
    if max(size, len(data)) > _MOST_BYTES:
        raise error("E109", f"`{path}` has more than {_MOST_BYTES:,} bytes", "keep only what the model needs")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    return tidy(data.decode(encoding_of(data, path)))


def encoding_of(data: bytes, path: Path) -> str:
    for encoding in _likely_encodings(data):
        with contextlib.suppress(UnicodeError):
            if "\0" not in data.decode(encoding):
                return encoding
    raise error("E501", f"`{path}` is not a text file", "save it as plain text, in UTF-8")


def is_unicode(data: bytes) -> bool:
    """Otherwise `decode` has to guess the code page."""
    return b"\0" in data or data.decode(errors="ignore").encode() == data


def tidy(text: str) -> str:
    """`text` with one kind of line end and one form of each accented letter."""
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    for zeros, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if zeros.count(0) > len(data) / 4:
            return [encoding]
    return ["utf-8", "cp1252", "latin-1"]


@contextlib.contextmanager
def replacing(path: Path, rename: Callable[[], Path] | None = None) -> Iterator[IO[bytes]]:
    """A stream whose content, once complete, takes the place of `path` or of what `rename` then gives."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    partial = path.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
        path = rename().resolve() if rename else path
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: Path, rename: Callable[[], Path] | None = None) -> Iterator[IO[bytes]]:
    """`replacing`, with a diagnostic in place of the system's error."""
    try:
        with replacing(path, rename) as stream:
            yield stream
    except OSError as cause:
        hint = "choose another place" if path.parent.is_dir() else f"create the folder `{path.parent}` first"
        raise error("E502", f"cannot write `{path}`: {_reason(cause)}", hint) from None


def write_bytes(path: Path, data: bytes) -> None:
    with writing(path) as stream:
        stream.write(data)


def _reason(cause: Exception) -> str:
    return str(getattr(cause, "strerror", None) or cause).lower()
