"""The runtime as one module for Numba. It lies in the cache, so it is compiled once for all models."""

from typing import NamedTuple

from compartc.codegen import cache


class Joined(NamedTuple):
    name: str
    # Those of `compartc.runtime` that it stands for.
    files: list[str]
    source: str


def joined() -> Joined:
    entry = cache.read(key := cache.digest(cache.compiler_digest(), "runtime"))
    source = entry and cache.read_module(entry["module"])
    if not source:
        from compartc.codegen.linking import joined_for_numba

        source, files = joined_for_numba()
        cache.write(key, entry := {"module": cache.module_name(source), "files": files})
    return Joined(entry["module"], entry["files"], source)
