"""The cache of outlines and modules. Nothing in it is trusted to be present, whole or writable."""

import contextlib
import functools
import hashlib
import json
import os
import sys
import threading
import types
from pathlib import Path
from typing import Any

from compartc import resources
from compartc.files import replacing

_LOADING = threading.Lock()


def folder() -> Path:
    if chosen := os.environ.get("COMPARTC_CACHE"):
        return Path(chosen).absolute()
    import platformdirs

    return platformdirs.user_cache_path("compartc", appauthor=False)


def digest(*parts: str | bytes) -> str:
    total = hashlib.sha256()
    for part in parts:
        data = part.encode(errors="surrogatepass") if isinstance(part, str) else part
        total.update(b"%d:%b" % (len(data), data))
    return total.hexdigest()[:32]


@functools.cache
def compiler_digest() -> str:
    """Changes whenever the compiler's own source or templates do."""
    sources = [*resources.PACKAGE.rglob("*.py"), *resources.PACKAGE.rglob("*.lark")]
    return digest(*(path.read_bytes() for path in sorted([*sources, *resources.TEMPLATES.rglob("*.j2")])))


def read(key: str) -> Any:
    """The entry stored under `key`, or None."""
    try:
        seal, _, text = (folder() / "entries" / key).read_bytes().partition(b"\n")
    except OSError:
        return None
    return json.loads(text) if seal == digest(key, text).encode() else None


def write(key: str, entry: Any) -> None:
    text = json.dumps(entry).encode()
    _write(folder() / "entries" / key, digest(key, text).encode() + b"\n" + text)


def module_name(source: str) -> str:
    return f"compartc_model_{digest(source.encode())}"


def read_module(name: str) -> str | None:
    """A module is named after its content, so damage shows."""
    with contextlib.suppress(OSError, UnicodeError):
        source = _module_path(name).read_bytes().decode()
        if module_name(source) == name:
            return source
    return None


def import_module(source: str) -> types.ModuleType:
    """Store the module, so that Numba can keep machine code beside it, and run it once in this process."""
    name = module_name(source)
    path = _module_path(name)
    if read_module(name) is None:
        _write(path, source.encode())
    with _LOADING:
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = str(path)
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def has_machine_code(name: str) -> bool:
    with contextlib.suppress(OSError):
        return any((_module_path(name).parent / "__pycache__").glob("*.nbc"))
    return False


def _module_path(name: str) -> Path:
    return folder() / "modules" / name / f"{name}.py"


def _write(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(data)
