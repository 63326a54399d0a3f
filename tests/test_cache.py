import os
import sys

import pytest
from support import python

import compartc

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


def test_machine_code_is_reused_and_survives_damage(cache):
    def run():
        done = python(
            "-m",
            "compartc",
            "run",
            "ppkm_daily",
            "--backend",
            "numba",
            env=os.environ | {"NUMBA_DEBUG_CACHE": "1"},
        )
        assert done.returncode == 0, done.stderr
        return "data loaded" in done.stdout, done.stdout.splitlines()[-1]

    first = run()
    assert (first[0], run()) == (False, (True, first[1]))
    for path in cache.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:100])
    assert run() == first
