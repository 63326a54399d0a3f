"""The objects that users hold."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc import resources
from compartc.codegen import BACKENDS
from compartc.codegen.program import Program
from compartc.diagnostics import CompartcWarning, Diagnostic, Source, error
from compartc.files import read_text, tidy, writing
from compartc.simulate.runner import Options, Runner, check_choice
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.spelling import did_you_mean
from compartc.tables import writer
from compartc.tables.parameters import Setting, Settings, read_parameters

if TYPE_CHECKING:
    import numpy as np
    import pandas
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

PathLike = str | os.PathLike[str]
# Values by name, or the path of a parameter file.
Params = Mapping[str, Any] | PathLike | Settings | None


def load(spec: PathLike) -> Model:
    """Check the spec at a path, or the shipped spec of that name."""
    path = find_spec(spec)
    name = path.name if path.parent == resources.SPECS else str(path)
    return _checked(Source(name, read_text(path)), path.absolute().parent)


def loads(text: str, *, folder: PathLike = ".") -> Model:
    """Check a spec given as text. The files that it reads are relative to `folder`."""
    return _checked(Source("<model>", tidy(text)), Path(folder).absolute())


def find_spec(spec: PathLike) -> Path:
    path, shipped = Path(spec), resources.shipped_specs()
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 - these never raise
        return path
    if str(spec) in shipped:
        return shipped[str(spec)]
    if path.suffix or len(path.parts) != 1 or os.path.isdir(path):  # noqa: PTH112
        return path
    nearby = [file.name for file in Path().glob("*.comp")]
    hint = did_you_mean(path.name, [*shipped, *nearby], "give a path, or a name from `compartc list`")
    if f"{spec}.comp" in nearby:
        hint = f"did you mean `{spec}.comp`?"
    raise error("E501", f"`{spec}` is neither a file nor a shipped spec", hint)


def _checked(source: Source, folder: Path) -> Model:
    model = Model(Runner(Program(source, folder)))
    _warn(model.warnings, stacklevel=4)
    return model


def _warn(found: Iterable[Diagnostic], stacklevel: int = 3) -> None:
    for diagnostic in found:
        warnings.warn(f"\n{diagnostic}", CompartcWarning, stacklevel=stacklevel)


def _settings(params: Params) -> list[Setting]:
    if params is None or isinstance(params, Settings):
        return params or []
    if isinstance(params, str | os.PathLike):
        return read_parameters(Path(params))
    if not hasattr(params, "items"):
        raise error("E504", "`params` must map names to values", 'write, say, `params={"beta": 0.3}`')
    return [Setting(name, value) for name, value in params.items()]


class Model:
    """A checked spec. `compartc.load` and `compartc.loads` make one."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._outline = runner, runner.outline

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}>"

    @property
    def name(self) -> str:
        return self._outline.name

    @property
    def title(self) -> str:
        return self._outline.title

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self._outline.compartments)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._outline.outputs)

    @property
    def parameters(self) -> dict[str, float]:
        """Each parameter's default."""
        return dict(self._runner.program.compiled("numpy").module.PARAMETERS)

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._outline.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._outline.warnings)

    def simulate(
        self,
        params: Params = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        step: Any = None,
        times: Any = None,
        method: str = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        backend: str = "auto",
    ) -> Run:
        """Run the model once.

        `params` sets parameters and initial values, on top of the `scenario`. The rows are those of the
        spec's `time`, as changed by `until` and `step`, or else `times`.
        """
        runner, values = self._runner.under(scenario, _settings(params))
        trajectory = runner.run(values, Options(scenario, until, step, times, method, rtol, atol, backend))
        _warn(trajectory.warnings)
        return Run(trajectory)

    def compile(
        self,
        path: PathLike | None = None,
        *,
        backend: str = "numba",
        params: Params = None,
        scenario: str | None = None,
    ) -> str:
        """The source of a standalone module, also written to `path` if that is given.

        `params` and `scenario` become the module's defaults.
        """
        from compartc.codegen.module import generate
        from compartc.language.expressions import exact
        from compartc.model.overrides import with_defaults

        check_choice("back end", backend, BACKENDS)
        if path is not None:
            writer.check_format(Path(path), (".py",))
        runner, values = self._runner.under(scenario, _settings(params))
        graph = with_defaults(runner.program.graph, {name: exact(value) for name, value in values.items()})
        source = generate(graph, backend).source
        if path is not None:
            with writing(Path(path)) as stream:
                stream.write(source.encode())
        return source


class Run:
    """The results of one run. `run["I"]` is a column, with one value for each of `run.t`."""

    __slots__ = ("_trajectory",)

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory = trajectory

    def __repr__(self) -> str:
        return f"<Run of {self._trajectory.outline.name}: {len(self.t)} rows of {', '.join(self.columns)}>"

    def __getitem__(self, name: str) -> Vector:
        return self._trajectory.column(name)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def t(self) -> Vector:
        return self._trajectory.t

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        """The date of each row, if the spec's time has dates."""
        return self._trajectory.dates

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._trajectory.columns())

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter at the start."""
        return self._trajectory.parameters

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._trajectory.warnings)

    def to_pandas(self) -> pandas.DataFrame:
        try:
            import pandas
        except ImportError:
            raise error("E506", "pandas is not installed", "install it: `pip install pandas`") from None
        return pandas.DataFrame(self._trajectory.columns())

    def save(self, path: PathLike) -> None:
        """Write the results as `.csv`, `.tsv` or `.json`."""
        writer.save(Path(path), self._trajectory.columns(), self._trajectory.document())

    def plot(self, columns: str | Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the compartments, or else `columns`, against time."""
        from compartc.report.plots import plot_columns

        return plot_columns(self._trajectory, [columns] if isinstance(columns, str) else columns, ax)
