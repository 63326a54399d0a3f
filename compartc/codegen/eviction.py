"""Lists and removes what compartc has put in a cache folder, which may hold a user's files as well."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_MODULE, _PARTIAL = "compartc_model_[0-9a-f]{32}", r"\.[0-9a-f]{12}\.partial"
_SOURCE, _MACHINE_CODE = rf"{_MODULE}\.py|{_PARTIAL}", rf"{_MODULE}\..*\.nb[ci](\.tmp\.\w+)?"
_SHARED_CODE = r"[0-9a-f]{32}\.nbc(\.tmp\.\w+)?"


class CacheItem(NamedTuple):
    """What is evicted as a whole: an entry, a module with its machine code, or code that modules share."""

    last_used: int
    size: int
    files: list[str]
    # The innermost first.
    folders: list[str]


def items(folder: Path) -> Iterator[CacheItem]:
    """Yield compartc's own items in the folder. Another process may remove any of them at any time."""
    for entry in _matching_entries(folder / "entries", f"[0-9a-f]{{32}}|{_PARTIAL}"):
        with contextlib.suppress(OSError):
            if entry.is_file() and (entry.name.startswith(".") or _has_checksum(entry)):
                yield CacheItem(entry.stat().st_mtime_ns, entry.stat().st_size, [entry.path], [])
    for file in _matching_entries(folder / "machine_code", _SHARED_CODE):
        with contextlib.suppress(OSError):
            yield CacheItem(file.stat().st_mtime_ns, file.stat().st_size, [file.path], [])
    for home in _matching_entries(folder / "modules", _MODULE):
        with contextlib.suppress(OSError):
            inner = _matching_entries(home, "__pycache__")
            files = _matching_entries(home, _SOURCE)
            files += [x for subfolder in inner for x in _matching_entries(subfolder, _MACHINE_CODE)]
            if files:
                last_used = max(x.stat().st_mtime_ns for x in (home, *files))
                size = sum(x.stat().st_size for x in files)
                yield CacheItem(last_used, size, [x.path for x in files], [x.path for x in (*inner, home)])


def trim(folder: Path, limit: int) -> None:
    """Remove the least recently used items, so that at most `limit` bytes are left."""
    total = 0
    for item in sorted(items(folder), reverse=True):
        if item.size <= limit:  # one that can never fit pushes no others out
            total += item.size
        if max(total, item.size) > limit:
            remove(item)


def remove(item: CacheItem) -> None:
    for file in item.files:
        with contextlib.suppress(OSError):
            Path(file).unlink()
    for folder in item.folders:
        with contextlib.suppress(OSError):  # it stays if anything else is in it
            Path(folder).rmdir()


def _matching_entries(folder: os.PathLike[str], pattern: str) -> list[os.DirEntry[str]]:
    """Return the folder's entries whose names match the pattern, without symbolic links."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        return [x for x in entries if re.fullmatch(pattern, x.name) and not x.is_symlink()]
    return []


def _has_checksum(entry: os.DirEntry[str]) -> bool:
    """Return whether a file begins as our entries do. Other programs name files by a hash too."""
    with Path(entry).open("rb") as stream:
        return bool(re.fullmatch(rb'[0-9a-f]{32}\n\{"', stream.read(35)))
