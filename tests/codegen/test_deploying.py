"""A Numba module where it is deployed: warmed, read-only, beside others, or with another Numba."""

import ctypes
import json
import os
import re
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, python

import compartc
from compartc.codegen import cache
from compartc.runtime.jit.store import StoredCode

DECAY = "compartments A = 1\nparam k = 0.1\nA -> @ {} * k\n"
# It uses all that a module of DECAY can compile.
USE = """
import json, model
p = model.parameters()
found = [model.simulate([10], method=x).item() for x in ("auto", "explicit", "stiff")]
found.append(model.ensemble([10], [p] * 40, threads=2)[-1].item())
found += [x.item() for x in (model.rhs(0, [1], p), model.rhs(0.0, 10 * p, p), model.jacobian(0, [1], p))]
print(json.dumps(found))
"""
NOBODY = 65534
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs owners and modes")


def expected(factor):
    return [np.exp(-factor)] * 4 + [-0.1 * factor] * 3


def write_module(folder, text, **options):
    folder.mkdir()
    (folder / "x.csv").write_text("t,x\n0,1\n4,0.5\n")
    compartc.loads(text, folder=folder).compile(folder / "model.py", backend="numba", **options)
    return folder


def run(folder, *arguments, before=None, **variables):
    """Return the last line that is printed, and the names of the functions that had to be compiled."""
    variables = os.environ | {"NUMBA_DEBUG_CACHE": "1", "PYTHONPATH": ""} | variables
    done = python(
        *arguments, cwd=folder, preexec_fn=before, env={x: str(y) for x, y in variables.items() if y}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1], re.findall(r"\[cache\] compiling (\w+)", done.stdout)


def obey_permissions():
    """Make root as unable to write to others' files as any user. Another user might not reach this Python."""
    drop_capability, override_permissions = 24, 1
    if os.geteuid() == 0 and ctypes.CDLL(None).prctl(drop_capability, override_permissions, 0, 0, 0):
        raise PermissionError


def as_in_a_container(built, app):
    """Copy a folder as an image would, with new times, and return how to run it with nowhere to write."""
    shutil.copytree(built, app, copy_function=shutil.copyfile)
    for path in (app, *app.rglob("*")):
        os.utime(path, (10**9, 10**9))
        path.chmod(0o555)
        if os.geteuid() == 0:
            os.chown(path, NOBODY, NOBODY)
    return {"before": obey_permissions, "HOME": app / "home", "XDG_CACHE_HOME": "", "COMPARTC_CACHE": ""}


@pytest.mark.skipif(sys.platform != "linux", reason="it drops a capability of Linux")
def test_a_warmed_module_compiles_nothing_in_a_read_only_copy(tmp_path):
    built, app = write_module(tmp_path / "built", DECAY.format(2)), tmp_path / "app"
    assert run(built, "model.py")[0] == f"model.py is warm: its machine code is in {built / '__pycache__'}"
    container = as_in_a_container(built, app)
    files = sorted(app.rglob("*"))
    found, compiled = run(app, "-c", USE, **container)
    assert_allclose(json.loads(found), expected(2), rtol=1e-6)
    assert (compiled, sorted(app.rglob("*"))) == ([], files)
    (bytecode,) = app.rglob("*.pyc")
    assert bytecode.read_bytes()[4] == 0b11  # checked by its hash, and not by its time

    script = "import model; print(model.rhs(0, [1], [0.5]).item())"
    assert run(app, "-c", script, **container, NUMBA_CPU_NAME="generic") == ("-1.0", ["rhs"])
    with pytest.raises(
        AssertionError, match="not warmed, since it cannot keep machine code in its __pycache__"
    ):
        run(app, "model.py", **container)


def test_a_second_module_compiles_only_its_own_kernels(tmp_path):
    first = write_module(tmp_path / "first", DECAY.format(2) + "at 20: A = 1")
    run(first, "-c", USE)
    # This one holds less of the runtime, and its rate has never been compiled.
    factor = 1 + int.from_bytes(os.urandom(4)) / 2**32
    second = write_module(tmp_path / "second", DECAY.format(factor))
    found, compiled = run(second, "-c", USE)
    assert_allclose(json.loads(found), expected(factor), rtol=1e-6)
    assert "rhs" in compiled
    assert [
        x for x in compiled if not x.startswith("_") and x not in ("rhs", "jacobian", "object_code")
    ] == []
    assert run(second, "-c", USE, COMPARTC_CACHE=tmp_path / "empty") == (found, [])


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Code that has been saved beside `model.py` and in the shared folder."""
    monkeypatch.setenv("COMPARTC_CACHE", str(tmp_path / "cache"))
    (tmp_path / "model.py").touch(0o644)
    code = StoredCode({"__file__": tmp_path / "model.py"}, "f", "key")
    code.save(b"code")
    assert code.load() == b"code"
    return code


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, NOBODY, NOBODY)


@posix_only
@pytest.mark.parametrize("is_folder", [False, True])
@pytest.mark.parametrize("expose", [lambda x: x.chmod(0o757), lambda x: x.chmod(0o775), give_away])
def test_nothing_is_loaded_from_where_others_can_write(stored, tmp_path, expose, is_folder):
    files = list(tmp_path.rglob("*.nbc"))
    assert len(files) == 2
    for path in files:
        expose(path.parent if is_folder else path)
    assert stored.load() is None
    stored.save(b"new")
    assert stored.load() == (None if is_folder else b"new")


@posix_only
def test_whoever_can_change_a_module_may_also_keep_its_code(stored, tmp_path):
    shutil.rmtree(tmp_path / "cache")
    for path in tmp_path.rglob("*"):
        give_away(path)
        path.chmod(0o775)
    assert StoredCode({"__file__": tmp_path / "model.py"}, "f", "key").load() == b"code"


def test_new_code_replaces_the_old_beside_a_module(stored, tmp_path):
    newer = StoredCode({"__file__": tmp_path / "model.py"}, "f", "other key")
    assert newer.load() is None
    newer.save(b"newer")
    assert len(list(tmp_path.glob("__pycache__/*"))) == 1
    assert (stored.load(), newer.load()) == (b"code", b"newer")


def test_modules_share_their_code_in_the_cache_that_compartc_trims(tmp_path, monkeypatch):
    for name in ("COMPARTC_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    StoredCode({}, "f", "key").save(b"code")
    assert (cache.folder() / "machine_code" / "key.nbc").is_file()


@pytest.mark.slow
def test_code_that_holds_the_address_of_its_data_is_not_kept(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n" + "".join(f"{t},{t % 7}\n" for t in range(50_000)))
    compartc.loads('compartments X\ninput x = read("x.csv", "x")\n-> X : x', folder=tmp_path).compile(
        tmp_path / "model.py"
    )
    script = "import model; print(model.rhs(12, [0], model.parameters()).item())"
    assert [run(tmp_path, "-c", script)[0] for _ in range(2)] == ["5.0", "5.0"]
    assert not list(tmp_path.rglob("*.rhs.*"))


def test_numbas_own_setting_moves_the_code(tmp_path):
    folder = write_module(tmp_path / "app", DECAY.format(2))
    script = "import model; print(model.rhs(0, [1], [0.5]).item())"
    runs = [run(folder, "-c", script, NUMBA_CACHE_DIR=tmp_path / "numba") for _ in range(2)]
    assert runs == [("-1.0", ["rhs"]), ("-1.0", [])]
    assert {x.parent for x in tmp_path.rglob("*.nbc")} == {tmp_path / "numba" / "compartc"}


SIR = """
time 0 to 30
compartments S = 190, I = 10, R
param beta = 0.5, gamma = 0.2
S -> I @ beta * I / 200
I -> R @ gamma
output ill = I / 200
"""
STRATA = """
time 0 to 5
index age = {}
compartments S[age] = 99, I[age] = 1
param beta = 0.5
S[a] -> I[a] @ beta * sum(I) / (sum(S) + sum(I))
I[a] -> S[a] @ 0.2
"""
# For each kind of model: its spec, the arguments of `compile`, and those of `simulate`.
KINDS = {
    "explicit": (SIR, {}, {}),
    "stiff": (SIR, {}, {"method": "stiff", "rtol": 1e-7}),
    "turning stiff": ("compartments A = 1, B\nA -> B @ 1e4\nB -> A @ 1\nB -> @ 0.1", {}, {"rtol": 1e-7}),
    "events": (SIR + "at 5: beta = 0.3\nwhen I > 20: gamma = 0.3", {}, {}),
    "threshold": (SIR.replace("@ beta", "@ (if I > 20 then 0.1 else 1) * beta"), {}, {}),
    "delays": (SIR.replace("beta * I", "beta * delay(I, 2)"), {}, {}),
    "discrete": (SIR.replace("time 0 to 30", "time 0 to 30 step 1 discrete"), {}, {}),
    "inputs": (SIR.replace("@ beta", "@ x * beta") + 'input x = read("x.csv", "x")', {}, {}),
    "strata": (STRATA.format("1..3"), {}, {}),
    "sparse": (STRATA.format("1..60"), {}, {"method": "stiff", "rtol": 1e-6}),
    "ssa": (SIR, {"method": "ssa"}, {"seed": 3}),
    "thinning": (SIR.replace("@ beta", "@ (1 + sin(t)) * beta"), {"method": "ssa"}, {"seed": 3}),
    "tau": (SIR.replace("190", "190000").replace("200", "200000"), {"method": "tau"}, {"seed": 3}),
    "binomial": (SIR, {"method": "binomial"}, {"seed": 3}),
}
USE_ANY = """
import json, sys, model, numpy as np
options, p = json.loads(sys.argv[1]), model.parameters()
y = model.initial_state(p)
delayed = [[1] * len(model.DELAYED)] if hasattr(model, "DELAYED") else []
found = [model.simulate([0, 2, 5, 30], **options), model.ensemble([0, 3], [p, p], threads=2, **options)]
found += [model.rhs(1, list(y), p, *delayed), model.rhs(1, y[:, None], p, *delayed)]
if not delayed:
    found += [model.jacobian(1, y, p), model.outputs(1, y, p)]
    found.append(model.simulate([3, 4], p, found[0][1], t0=2, outputs=True, **options))
if "dfe" in sys.argv:
    found += [model.dfe(p), np.array(model.r0(p))]
print(json.dumps([x for part in found for x in part.ravel().tolist()]))
"""


@pytest.mark.slow(every=9)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_module_is_warmed_whole_and_runs_without_the_jit(tmp_path, kind):
    text, built_with, options = KINDS[kind]
    folder = write_module(tmp_path / "app", text, **built_with)
    arguments = (
        "-W",
        "error",
        "-c",
        USE_ANY,
        json.dumps(options),
        "dfe" if kind in ("explicit", "strata") else "",
    )
    plain = json.loads(run(folder, *arguments, NUMBA_DISABLE_JIT="1")[0])
    assert not list(folder.rglob("*.nbc"))
    run(folder, "model.py")
    found, compiled = run(folder, *arguments, COMPARTC_CACHE=tmp_path / "empty")
    assert compiled == []
    assert_allclose(plain, json.loads(found), rtol=1e-13 if "seed" in options else 1e-6, atol=1e-12)


def test_compartc_itself_runs_without_the_jit(tmp_path):
    script = f"""
import compartc
model = compartc.loads({DECAY.format(2)!r} + "time 0 to 10")
found = [model.simulate(backend="numba", method=x)["A"][-1] for x in ("auto", "stiff")]
model = compartc.loads({SIR!r})
plain, own = (model.simulate(backend=x, method="ssa", seed=1)["R"].tolist() for x in ("numpy", "numba"))
assert own == plain and own[-1] > 0
print([float(x) for x in found])
"""
    found, compiled = run(tmp_path, "-c", script, NUMBA_DISABLE_JIT="1", PYTHONPATH=ROOT)
    assert_allclose(json.loads(found), np.exp(-2), rtol=1e-6)
    assert compiled == []


# Without these, a module takes a public way.
SPARED_HOOKS = [
    "_compile_for_args",
    "_rebuild",
    "_nrt",
    "_cache",
    "_reduce",
    "NullCache",
    "load_overload",
    "save_overload",
    "has_dynamic_globals",
    "magic_tuple",
    "cpu_target",
    "serialize",
    "post_lowering",
    "subtarget",
    "JITCodeLibrary",
    "_finalize_final_module",
    "_optimize_final_module",
    "_optimize_functions",
    "Compiler",
    "define_pipelines",
    "compile_extra",
    "add_linking_library",
    "_get_module_for_linking",
    "create_cfunc_wrapper",
    "get_executable",
    "get_call_template",
    "get_compile_result",
    "no_cfunc_wrapper",
    "no_cpython_wrapper",
    "CompileResultWAP",
]
# Without these, it stops.
NEEDED_HOOKS = [
    "ExternalFunctionPointer",
    "Record",
    "RecordModel",
    "PrimitiveModel",
    "targetctx",
    "passes",
    "typingctx",
    "typing_error",
    "get_abi_sizeof",
    "StarArgTuple",
    "call_conv",
    "llvm_cfunc_wrapper_name",
    "make_array",
    "target_context",
    "targetoptions",
    "refresh",
]


def use_without(hook, tmp_path):
    """Run a module that knows a part of Numba by another name, just as if Numba had renamed that part."""
    folder = write_module(tmp_path / "app", DECAY.format(2))
    source = (folder / "model.py").read_text()
    pattern = r"(?<=context\.)refresh" if hook == "refresh" else rf"\b{hook}\b"
    assert re.search(pattern, source)
    (folder / "model.py").write_text(re.sub(pattern, f"{hook}_of_old", source))
    script = """
import model, numba
p = model.parameters()
compiled_caller = numba.njit(lambda p: model.rhs(0.0, 10 * p, p))
print([x.item() for x in (model.simulate([10]), model.rhs(0, [[1]], p), compiled_caller(p))])
"""
    variables = os.environ | {"COMPARTC_CACHE": str(tmp_path / "empty")}
    done = python("-c", script, cwd=folder, env=variables)
    return python("-c", script, cwd=folder, env=variables) if hook == "refresh" else done


@pytest.mark.slow(every=100)
@pytest.mark.parametrize("hook", SPARED_HOOKS)
def test_a_module_takes_a_public_way_around_a_hook_that_has_gone(tmp_path, hook):
    done = use_without(hook, tmp_path)
    assert done.returncode == 0, done.stderr
    assert_allclose(json.loads(done.stdout), [np.exp(-2), -0.2, -0.2], rtol=1e-6)
    assert re.search(rf"has no `[\w.]*{hook}_of_old.*compile the module again", done.stderr)


@pytest.mark.slow
def test_a_library_that_is_never_marked_as_finished_does_no_harm(tmp_path):
    assert_allclose(
        json.loads(use_without("_finalized", tmp_path).stdout), [np.exp(-2), -0.2, -0.2], rtol=1e-6
    )


@pytest.mark.slow(every=100)
@pytest.mark.parametrize("hook", NEEDED_HOOKS)
def test_a_module_that_cannot_do_without_a_hook_says_to_compile_again(tmp_path, hook):
    done = use_without(hook, tmp_path)
    assert re.match(r"RuntimeError: Numba .* compile the module again", done.stderr.splitlines()[-1])
