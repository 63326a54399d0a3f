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

BLOCK = 1 << 18  # bytes read at a time
_MOST_BYTES = 250_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class File(NamedTuple):
    """A file's path, and the bytes that it held when it was read."""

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
        """Return the file `name` of the folder, as it was when it was first asked for."""
        path = self.folder / name
        if path not in self._files:
            self._files.setdefault(path, File(path, read_bytes(path)))
        return self._files[path]


@contextlib.contextmanager
def reading(path: Path, held: bytes | None = None) -> Iterator[IO[bytes]]:
    """Open a file for reading, and turn the system's errors into diagnostics.

    If `held` is given, the stream reads those bytes instead, and `path` serves only for messages.
    """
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
    """Return the rest of a stream, or raise E109 with `hint` if it is too long.

    It is read block by block: a pipe, a device or a compressed file has no known size, and may have no end.
    """
    data = io.BytesIO()
    while block := stream.read(BLOCK):
        data.write(block)
        if data.tell() > _MOST_BYTES:
            raise error("E109", f"`{path}` has more than {_MOST_BYTES:,} bytes", hint)
    return data.getvalue()


def read_text(path: Path) -> str:
    """Return a file's text, whatever its encoding, as `tidy` normalises it."""
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    """Return `data` as normalised text, in a guessed encoding. `path` serves only for messages."""
    return tidy(data.decode(encoding_of(io.BytesIO(data), path)))


def encoding_of(stream: IO[bytes], path: Path) -> str:
    """Return the first likely encoding in which the whole stream is text without NUL characters."""
    for encoding in _likely_encodings(stream.read(BLOCK)):
        stream.seek(0)
        with contextlib.suppress(UnicodeError):
            blocks = iter(lambda: stream.read(BLOCK), b"")
            if not any("\0" in text for text in codecs.iterdecode(blocks, encoding)):
                return encoding
    raise error("E501", f"`{path}` is not a text file", "save it as plain text, in UTF-8")


def tidy(text: str) -> str:
    """Return `text` with Unix line ends, in Unicode's form NFC, and without a byte-order mark or Ctrl-Z."""
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _likely_encodings(data: bytes) -> list[str]:
    """Return the encodings to try, in order, for a file that begins with `data`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    for zeros, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if zeros.count(0) > len(data) / 4:
            return [encoding]
    return ["utf-8", "cp1252", "latin-1"]


@contextlib.contextmanager
def replacing(path: Path, rename: Callable[[], Path] | None = None) -> Iterator[IO[bytes]]:
    """Yield a stream whose content replaces `path` atomically, once it is complete.

    If `rename` is given, it is called after the writing, and returns the path to replace instead. A pipe or a
    device cannot be replaced, so it is written to directly.
    """
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    partial = path.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with partial.open("xb") as stream:
            if path.exists():  # a private file's new content is private from its first byte
                shutil.copymode(path, partial)
            yield stream
        path = rename().resolve() if rename else path
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: Path, rename: Callable[[], Path] | None = None) -> Iterator[IO[bytes]]:
    """Do as `replacing` does, and turn the system's errors into diagnostics."""
    try:
        with replacing(path, rename) as stream:
            yield stream
    except OSError as cause:
        hint = "choose another place" if path.parent.is_dir() else f"create the folder `{path.parent}` first"
        raise error("E502", f"cannot write `{path}`: {_reason(cause)}", hint) from None


def write_bytes(path: Path, data: bytes) -> None:
    """Write a file whole or not at all."""
    with writing(path) as stream:
        stream.write(data)


def _reason(cause: Exception) -> str:
    return str(getattr(cause, "strerror", None) or cause).lower()
