"""Files of machine code: beside a module, and in the user's folder, through which modules share them.

A file begins with a hash of its key and its content. Nothing depends on its path or its time.
"""

import contextlib
import hashlib
import os
import stat
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numba


class CodeFile(NamedTuple):
    """A place for a piece of machine code."""

    path: Path
    # The status of the module that it lies beside, if any. Whoever may change that is trusted anyway.
    module_status: os.stat_result | None = None
    is_written: bool = True

    def is_safe(self, status: os.stat_result) -> bool:
        """Return whether no stranger can write to a file or a folder with this status."""
        if sys.platform == "win32":  # it has no such bits, and a user's folders are private by default
            return True
        owners, groups = {0, os.geteuid()}, set()
        if self.module_status:
            owners.add(self.module_status.st_uid)
            if self.module_status.st_mode & stat.S_IWGRP:
                groups.add(self.module_status.st_gid)
        if status.st_mode & stat.S_IWGRP and status.st_gid not in groups:
            return False
        return status.st_uid in owners and not status.st_mode & stat.S_IWOTH

    def read(self, key: str) -> bytes | None:
        """Return the content, or None if it is missing, damaged, of another key or open to strangers."""
        with contextlib.suppress(OSError):
            if self.is_safe(self.path.parent.stat()):
                with self.path.open("rb") as stream:
                    if self.is_safe(os.fstat(stream.fileno())):
                        checksum, _, content = stream.read().partition(b"\n")
                        return content if checksum == _checksum(key, content) else None
        return None

    def has_folder(self) -> bool:
        """Make the file's folder, and return whether this user, and no stranger, can write to it."""
        folder = self.path.parent
        with contextlib.suppress(OSError):
            folder.mkdir(0o755, parents=True, exist_ok=True)
            return self.is_safe(folder.stat()) and os.access(folder, os.W_OK)
        return False

    def write(self, key: str, content: bytes) -> bool:
        """Replace the file in one step, and return whether that could be done."""
        if not self.has_folder():
            return False
        partial = self.path.with_name(f"{self.path.name}.tmp.{os.urandom(6).hex()}")
        try:
            with open(partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as stream:
                stream.write(_checksum(key, content) + b"\n" + content)
            partial.replace(self.path)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
            return False
        return True


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


def _shared_folder() -> Path:
    """Return the folder of this user's machine code. It lies in compartc's cache, which trims it."""
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "compartc")
    if chosen := os.environ.get("COMPARTC_CACHE"):
        return Path(chosen, "machine_code")
    if sys.platform == "win32":
        cache = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local", "compartc", "Cache")
    else:
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "compartc")
    return cache / "machine_code"


def _file_beside(source: Path, name: str) -> CodeFile:
    path = source.parent / "__pycache__" / f"{source.stem}.{name}.nbc"
    return CodeFile(path, source.stat(), is_written=not numba.config.CACHE_DIR)


def home_of_code(source: Path) -> Path | None:
    """Return the folder that must go along with a module's file to keep it warm, if that can be written."""
    file = CodeFile(_shared_folder() / "any") if numba.config.CACHE_DIR else _file_beside(source, "any")
    return file.path.parent if file.has_folder() else None


class StoredCode:
    """One piece of a module's machine code, in each place where it may be kept."""

    def __init__(self, module: dict[str, Any], name: str, key: str) -> None:
        """`key` is a hash of all that the code depends on.

        Beside the module, the file goes by `name`. So a new version replaces it, and they do not pile up.
        """
        self._key, self._name, self._on_save = key, name, module.get("_on_save")
        self._files = []
        with contextlib.suppress(KeyError, TypeError, OSError):  # the module may have no file
            self._files.append(_file_beside(Path(module["__file__"]), name))
        with contextlib.suppress(RuntimeError):  # the user may have no home
            self._files.append(CodeFile(_shared_folder() / f"{key}.nbc"))

    def load(self) -> bytes | None:
        """Return the code, if it is kept. What another module has compiled is copied beside this one."""
        for position, file in enumerate(self._files):
            if content := file.read(self._key):
                _log_cache(f"data loaded from {file.path}")
                if not file.module_status:
                    with contextlib.suppress(OSError):
                        os.utime(file.path)  # so that it is evicted last
                self._write_to(self._files[:position], content)
                return content
        _log_cache(f"compiling {self._name}")
        return None

    def save(self, content: bytes) -> None:
        self._write_to(self._files, content)

    def _write_to(self, files: list[CodeFile], content: bytes) -> None:
        for file in files:
            if file.is_written and file.write(self._key, content):
                _log_cache(f"data saved to {file.path}")
                if self._on_save:
                    self._on_save(len(content))


def _log_cache(message: str) -> None:
    if numba.config.DEBUG_CACHE:
        print(f"[cache] {message}")
