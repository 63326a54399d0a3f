"""The runtime as one module for Numba. It lies in the cache, so it is compiled once for all models."""

from typing import NamedTuple

from compartc.codegen import cache


class JoinedRuntime(NamedTuple):
    """The name and the source of the one module that holds the runtime for Numba."""

    name: str
    # The files of `compartc.runtime` that it stands for.
    files: list[str]
    source: str


def joined() -> JoinedRuntime:
    """Return the joined runtime, from the cache if it is there."""
    key = cache.digest(cache.compiler_digest(), "runtime")
    entry = cache.read(key)
    source = entry and cache.read_module(entry["module"])
    if not source:
        from compartc.codegen.linking import joined_for_numba

        source, files = joined_for_numba()
        entry = {"module": cache.module_name(source), "files": files}
        cache.write(key, entry)
    return JoinedRuntime(entry["module"], entry["files"], source)
