import json
import os
import pickle
import shutil
import sys

import numba
import numpy as np
import pytest
from support import failure_of, module_of, python

import compartc
from compartc import resources
from compartc.codegen import cache as store
from compartc.runtime.jit.caching import keep_machine_code

SPEC = 'time 0 to 1\ncompartments X\ninput x = read("x.csv", "x")\n-> X : x'
IMPORTS = """
import sys
from compartc.__main__ import main
try:
    main()
finally:
    print(sorted({"sympy", "lark", "jinja2", "numba", "numpy"} & set(sys.modules)), file=sys.stderr)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COMPARTC_CACHE", str(tmp_path / "cache"))
    (tmp_path / "x.csv").write_text("t,x\n0,2\n")
    return tmp_path / "cache"


def final_value(folder):
    return compartc.loads(SPEC, folder=folder).simulate()["X"][-1]


def test_a_repeat_imports_no_compiler(cache):
    assert python("-c", IMPORTS, "--help").stderr == "[]\n"
    assert "sympy" in python("-c", IMPORTS, "run", "sir").stderr
    assert (
        python("-c", IMPORTS, "run", "sir", "--set", "beta=0.2", "--scenario", "distancing").stderr
        == "['numpy']\n"
    )


def test_a_changed_data_file_is_noticed(cache, tmp_path):
    assert final_value(tmp_path) == pytest.approx(2)
    (tmp_path / "x.csv").write_text("t,x\n0,3\n")
    assert final_value(tmp_path) == pytest.approx(3)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data.replace(b"2.0", b"5.0")]
)
def test_a_damaged_cache_is_mended(cache, tmp_path, damage):
    final_value(tmp_path)
    before = {path: path.read_bytes() for path in cache.rglob("*") if path.is_file()}
    for path, data in before.items():
        path.write_bytes(damage(data))
        sys.modules.pop(path.stem, None)
    assert final_value(tmp_path) == pytest.approx(2)
    assert {path: path.read_bytes() for path in before} == before


def test_a_cache_that_cannot_be_written(cache, tmp_path):
    cache.write_text("a file where the folder should be")
    assert final_value(tmp_path) == pytest.approx(2)


@pytest.mark.slow
def test_machine_code_is_reused_and_counts_towards_the_limit(cache):
    def run(**environment):
        arguments = "-m", "compartc", "run", "ppkm_daily", "--backend", "numba"
        done = python(*arguments, env=os.environ | {"NUMBA_DEBUG_CACHE": "1"} | environment)
        assert done.returncode == 0, done.stderr
        return "data loaded" in done.stdout, done.stdout.splitlines()[-1]

    first = run()
    assert (first[0], run()) == (False, (True, first[1]))
    limit = size_of(cache) // 2
    for path in cache.rglob("*.nbc"):
        path.write_bytes(zeroed(path.read_bytes(), b""))
    assert run(COMPARTC_CACHE_LIMIT=f"{limit}B") == first
    assert size_of(cache) <= limit


def zeroed(own, _):
    return own[: len(own) // 4] + bytes(512) + own[len(own) // 4 + 512 :]


@pytest.mark.parametrize("damage", [zeroed, lambda own, _: own[:-1], lambda *_: b"", lambda _, other: other])
def test_damaged_machine_code_is_never_loaded(cache, tmp_path, monkeypatch, damage):
    (tmp_path / "tiny.py").write_text("def twice(x):\n    return 2 * x\ndef thrice(x):\n    return 3 * x\n")
    monkeypatch.syspath_prepend(tmp_path)

    def fresh_functions():
        monkeypatch.delitem(sys.modules, "tiny", raising=False)
        tiny = __import__("tiny")
        return tiny.twice, tiny.thrice

    def use():
        twice, thrice = (keep_machine_code(numba.njit(x)) for x in fresh_functions())
        assert (twice(7), twice(0.25), thrice(7)) == (14, 0.5, 21)
        return twice.stats.cache_hits.total() + thrice.stats.cache_hits.total()

    assert (use(), use()) == (0, 3)
    contents = [path.read_bytes() for path in sorted(tmp_path.rglob("*.nbc"))]
    for k, path in enumerate(sorted(tmp_path.rglob("*.nbc"))):
        # Each piece of code lies in two places, so the next file may be the same.
        other = next(x for x in contents if x != contents[k])
        path.write_bytes(damage(contents[k], other))
    assert (use(), use()) == (0, 3)


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_model_keeps_the_data_that_it_was_loaded_with(cache, tmp_path, is_cached):
    text = SPEC + " * k\nparam k = 1, j = 5\nscenario more: k = 2 * j"
    if is_cached:
        compartc.loads(text, folder=tmp_path)
    model = compartc.loads(text, folder=tmp_path)
    (tmp_path / "x.csv").write_text("t,x\n0,3\n")
    assert model.simulate()["X"][-1] == pytest.approx(2)
    assert pickle.loads(pickle.dumps(model)).simulate(scenario="more")["X"][-1] == pytest.approx(20)
    assert compartc.loads(text, folder=tmp_path).simulate()["X"][-1] == pytest.approx(3)
    (tmp_path / "x.csv").write_text("t,x\n0,2\n")
    again = compartc.loads(text, folder=tmp_path)
    assert [again.simulate(scenario=x)["X"][-1] for x in (None, "more")] == pytest.approx([2, 20])


def test_a_data_file_is_read_once(cache, tmp_path, monkeypatch):
    contents = iter([b"t,x\n0,2\n", b"t,x\n0,3\n"])
    monkeypatch.setattr("compartc.files.read_bytes", lambda _: next(contents))
    model = compartc.loads(SPEC + ' * y\ninput y = read("./x.csv", "x")', folder=tmp_path)
    assert model.simulate()["X"][-1] == pytest.approx(4)


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def test_the_least_recently_used_goes_first(cache, monkeypatch):
    monkeypatch.setenv("COMPARTC_CACHE_LIMIT", "3.5 kB")
    keys = [store.digest(x) for x in "abcde"]
    for age, key in enumerate(keys[:3]):
        store.write(key, {"text": "x" * 1000})
        os.utime(cache / "entries" / key, (age, age))
    assert store.read(keys[0])
    store.write(keys[3], {"text": "x" * 1000})
    store.write(keys[4], {"text": "too large" * 1000})
    assert [bool(store.read(key)) for key in keys] == [True, False, True, True, False]


def test_the_code_that_modules_share_is_counted_and_removed(cache, cli):
    module_of(compartc.loads("compartments A = 1\nA -> @ 2"), "numba").rhs(0.0, [1.0], np.empty(0))
    assert list(cache.glob("machine_code/*.nbc"))
    assert json.loads(cli("cache", "--json")[1])["size"] == size_of(cache)
    cli("cache", "--clear")
    assert size_of(cache) == 0


def test_only_our_own_files_are_counted_and_removed(cache, tmp_path, monkeypatch, cli):
    final_value(tmp_path)
    size, (module,) = size_of(cache), (cache / "modules").iterdir()
    theirs = [cache / x for x in ("notes.txt", "entries/" + "a" * 32, "entries/x", "modules/mine/mine.py")]
    theirs += [
        cache / "machine_code/mine.nbc",
        module / "notes.py",
        module / "__pycache__/mine.f-1.py311.1.nbc",
        tmp_path / "far" / f"{module.name}.py",
    ]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    (cache / "modules" / f"compartc_model_{'0' * 32}").symlink_to(tmp_path / "far")
    assert json.loads(cli("cache", "--json")[1]) == {"folder": str(cache), "size": size, "limit": 500_000_000}
    assert cli("cache", "--clear")[1].splitlines() == [
        f"folder  {cache}",
        "size    0 bytes",
        "limit   500.0 MB",
    ]
    monkeypatch.setenv("COMPARTC_CACHE_LIMIT", "0")
    assert final_value(tmp_path) == pytest.approx(2)
    assert {x for x in tmp_path.rglob("*") if x.is_file()} == {*theirs, tmp_path / "x.csv"}


@pytest.mark.parametrize("limit", ["500", "-1MB", "much"])
def test_a_bad_limit(monkeypatch, limit):
    monkeypatch.setenv("COMPARTC_CACHE_LIMIT", limit)
    assert f"COMPARTC_CACHE_LIMIT is `{limit}`" in failure_of(compartc.load, "sir").message


def test_a_wheel_has_the_digest_of_its_checkout(tmp_path, monkeypatch):
    """Dask's workers are compared by it."""
    expected, package = store.compiler_digest(), tmp_path / "compartc"
    shutil.copytree(resources.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(resources.TEMPLATES, package / "templates")
    monkeypatch.setattr(resources, "PACKAGE", package)
    monkeypatch.setattr(resources, "TEMPLATES", package / "templates")
    for path in (package / "files.py", template := package / "templates/module/module.py.j2"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    (package / "._files.py").write_text("what macOS leaves behind")
    assert store.compiler_digest.__wrapped__() == expected
    template.write_text("changed")
    assert store.compiler_digest.__wrapped__() != expected
