def _sealed(dispatcher, on_save=None):
    """Has a function of `numba.njit(cache=True)` load only machine code that is whole, and its own.

    Numba checks nothing, so damaged or swapped files crash the process. Here each signature has one file,
    which begins with a hash of its content and of all that it was compiled for. There is no index.
    """
    import contextlib
    import hashlib
    import pathlib
    import pickle

    from numba.core import caching

    store, module = dispatcher._cache._cache_file, dispatcher.py_func.__module__
    stem, write, dump = store._index_path.removesuffix(".nbi"), store._open_for_write, store._dump
    origin = pathlib.Path(stem).name, module, store._version, store._source_stamp

    def digest(*parts, content=b""):
        return hashlib.sha256(repr(parts).encode() + content).hexdigest().encode()

    def path_of(key):
        return f"{stem}.{digest(module, key[:2])[:12].decode()}.nbc"

    def load(key):
        with contextlib.suppress(Exception):  # whatever cannot be read is compiled again
            seal, _, content = pathlib.Path(path_of(key)).read_bytes().partition(b"\n")
            if seal == digest(origin, key, content=content):
                caching._cache_log("[cache] data loaded from %r", path_of(key))
                return pickle.loads(content)
        return None

    def save(key, data):
        content = dump(data)
        with contextlib.suppress(OSError), write(path_of(key)) as stream:
            stream.write(digest(origin, key, content=content) + b"\n" + content)
        if on_save:
            on_save(len(content))

    store.load, store.save = load, save
    return dispatcher
