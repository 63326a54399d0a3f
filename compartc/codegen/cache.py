"""The cache of outlines and modules. Nothing in it is trusted to be present, whole or writable."""

import contextlib
import functools
import hashlib
import json
import os
import re
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from compartc import resources
from compartc.codegen import eviction
from compartc.diagnostics import error
from compartc.files import replacing

_LOADING = threading.Lock()
_SOURCE = re.compile(r"\w[\w.]*\.(py|lark|j2)")
_DEFAULT_LIMIT = "500MB"
_UNITS = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12}
# For each folder, how many more bytes this process may store before it measures the folder again.
_allowances: dict[Path, int] = {}
# Each is called once, if a part of the runtime has to be compiled.
compiling_listeners: list[Callable[[], None]] = []


def folder() -> Path:
    """Return the cache's folder: COMPARTC_CACHE if that is set, and otherwise the platform's own."""
    if chosen := os.environ.get("COMPARTC_CACHE"):
        return Path(chosen).absolute()
    import platformdirs

    return platformdirs.user_cache_path("compartc", appauthor=False)


def limit() -> int:
    """Return the cache's size limit in bytes, which COMPARTC_CACHE_LIMIT may set."""
    text = os.environ.get("COMPARTC_CACHE_LIMIT", "").strip() or _DEFAULT_LIMIT
    if text == "0":
        return 0
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *([kmgt]?b)", text.lower())
    if not match:
        hint = "give a size in B, kB, MB, GB or TB, such as `200MB`; or unset it"
        raise error("E505", f"the environment variable COMPARTC_CACHE_LIMIT is `{text}`", hint)
    return round(float(match[1]) * _UNITS[match[2]])


def digest(*parts: str | bytes) -> str:
    """Return a hash of the parts, as 32 hexadecimal digits."""
    total = hashlib.sha256()
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        total.update(b"%d:%b" % (len(data), data))
    return total.hexdigest()[:32]


@functools.cache
def compiler_digest() -> str:
    """Return a hash of the compiler's source and templates, whatever their place and line ends."""
    sources: dict[str, Path] = {}
    for label, root in (("package", resources.PACKAGE), ("templates", resources.TEMPLATES)):
        for parent, folders, names in os.walk(root):
            here = Path(parent)
            folders[:] = [x for x in folders if x.isidentifier() and here / x != resources.TEMPLATES]
            place = (label, *here.relative_to(root).parts)
            sources |= {"/".join((*place, x)): here / x for x in names if _SOURCE.fullmatch(x)}
    return digest(
        *(x for name in sorted(sources) for x in (name, sources[name].read_bytes().replace(b"\r", b"")))
    )


def read(key: str) -> Any:
    """Return the entry stored under `key`, or None if it is missing or fails its checksum."""
    try:
        path = folder() / "entries" / key
        checksum, _, text = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    _note_use(path)
    return json.loads(text) if checksum == digest(key, text).encode() else None


def write(key: str, entry: Any) -> None:
    """Store `entry` as JSON under `key`, after a line with its checksum."""
    text = json.dumps(entry).encode()
    _write(folder() / "entries" / key, digest(key, text).encode() + b"\n" + text)


def module_name(source: str) -> str:
    return f"compartc_model_{digest(source.encode())}"


def read_module(name: str) -> str | None:
    """Return a stored module's source, or None if it is missing or damaged.

    A module is named after a hash of its content, so damage shows.
    """
    with contextlib.suppress(OSError, UnicodeError):
        source = _module_path(name).read_bytes().decode()
        if module_name(source) == name:
            return source
    return None


def import_module(source: str, is_runtime: bool = False) -> types.ModuleType:
    """Store the module, so that Numba can keep machine code beside it, and run it once in this process."""
    name = module_name(source)
    path = _module_path(name)
    if read_module(name) is None:
        _write(path, source.encode())
    _note_use(path.parent)
    with _LOADING:
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__dict__.update(
                __file__=str(path), _on_save=_note_stored, _on_miss=_note_compiling if is_runtime else None
            )
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def has_machine_code(name: str) -> bool:
    """Return whether Numba has saved machine code beside the module of that name."""
    with contextlib.suppress(OSError):
        return any((_module_path(name).parent / "__pycache__").glob("*.nbc"))
    return False


def _module_path(name: str) -> Path:
    return folder() / "modules" / name / f"{name}.py"


def _write(path: Path, data: bytes) -> None:
    """Replace the file in one step, or do nothing if it cannot be written."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(data)
        _note_stored(len(data))


def _note_compiling() -> None:
    while compiling_listeners:
        compiling_listeners.pop()()


def _note_use(path: Path) -> None:
    """Mark a file or folder as just used, so that it is evicted last."""
    with contextlib.suppress(OSError):
        os.utime(path)


def _note_stored(size: int) -> None:
    """Count `size` more bytes as stored, and trim the cache from time to time.

    Measuring it takes a while, so that is done at the first write, and after each hundredth of the limit.
    """
    home, most = folder(), limit()
    _allowances[home] = min(_allowances.get(home, 0), most // 100) - size
    if _allowances[home] < 0:
        eviction.trim(home, most)
        _allowances[home] = most // 100
