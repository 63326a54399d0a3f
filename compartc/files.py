"""Reading users' files as they were saved, and writing files whole or not at all."""

import codecs
import contextlib
import io
import os
import shutil
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from compartc.diagnostics import error
from compartc.spelling import did_you_mean

PathLike = str | os.PathLike[str]

BLOCK, _MOST_BYTES = 1 << 18, 250_000_000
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


@contextlib.contextmanager
def reading(path: Path, held: bytes | None = None) -> Iterator[IO[bytes]]:
    """The file, or what is `held` of it; with a diagnostic in place of the system's error."""
    try:
        with _opened(path) if held is None else io.BytesIO(held) as stream:
            yield stream
    except FileNotFoundError:
        neighbours = [file.name for file in path.parent.glob("*") if file.suffix == path.suffix]
        hint = did_you_mean(path.name, neighbours, "check the path")
        raise error("E501", f"there is no file `{path}`", hint) from None
    except (OSError, EOFError, zlib.error) as cause:
        raise error("E501", f"cannot read `{path}`: {_reason(cause)}", "name a readable file") from None


def _opened(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except ValueError as cause:  # a name that no system takes
        raise OSError(cause) from None


def read_bytes(path: Path) -> bytes:
    with reading(path) as stream:
        return read_all(stream, path, "keep only what the model needs")


def read_all(stream: IO[bytes], path: Path, hint: str) -> bytes:
    """A pipe, a device or a packed file has no known size, and may have no end."""
    data = io.BytesIO()
    while block := stream.read(BLOCK):
        if data.write(block) and data.tell() > _MOST_BYTES:
            raise error("E109", f"`{path}` has more than {_MOST_BYTES:,} bytes", hint)
    return data.getvalue()


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    return tidy(data.decode(encoding_of(io.BytesIO(data), path)))


def encoding_of(stream: IO[bytes], path: Path) -> str:
    """The first likely one in which all of it is text."""
    for encoding in _likely_encodings(stream.read(BLOCK)):
        stream.seek(0)
        with contextlib.suppress(UnicodeError):
            blocks = iter(lambda: stream.read(BLOCK), b"")
            if not any("\0" in text for text in codecs.iterdecode(blocks, encoding)):
                return encoding
    raise error("E501", f"`{path}` is not a text file", "save it as plain text, in UTF-8")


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
