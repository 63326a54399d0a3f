"""Compares the formulas of the disease-free state and of R0 with the numerical analysis, at other values.

Where a trial fails, a condition is added that rules it out. This is a test and no proof, so the conditions
err on the strict side: a parameter that breaks a formula at one other value must keep its own.
"""

import contextlib
import dataclasses
import math
import random
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.numeric.model import NumericModel
from compartc.codegen.equations.closed_forms import Caveat, matrix_of
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.model.evaluate import Point

# The parameters that a trial changes, with their values.
Changes = dict[str, float]

_RANDOM_TRIALS = 24
_FAR = 30.0
_RTOL = 1e-6


class FormulaTrials:
    """The trials of one model's formulas. After `run`, `conditions` and `caveats` hold what they found.

    Attributes:
        names: The parameters that the rates, the events or the initial state depend on.
    """

    def __init__(
        self,
        numerics: NumericModel,
        dfe: Mapping[str, ex.Expr],
        r0: ex.Expr | None,
        conditions: Iterable[ex.Expr],
        caveats: Iterable[Caveat],
    ) -> None:
        self._numerics, self._graph = numerics, numerics.graph
        self._dfe, self._r0 = dfe, r0
        self._defaults: Changes = {name: float(x) for name, x in numerics.frozen.parameters.items()}
        self._conditions = dict.fromkeys(conditions)
        self._known_warnings = set(map(_kind_of, numerics.assumption_warnings))
        self._starts_empty = not any(numerics.frozen.initial.values())
        self.names = [name for name in self._defaults if numerics.depends_on(name)]
        # The values of each parameter at which a trial of it alone found nothing.
        self._fine: dict[str, list[float]] = {}
        self._foreseen = list(caveats)
        # By its code, an example of each warning that trials found, and each way in which it came about.
        self._found: dict[str, tuple[Diagnostic, dict[frozenset[ex.Expr], ex.Expr]]] = {}

    @property
    def conditions(self) -> tuple[ex.Expr, ...]:
        """Return the conditions, without those on the sign of a parameter that others imply."""
        conditions = dict(self._conditions)
        for name in self.names:
            at_least, differs, above = (_compared(name, relation) for relation in (">=", "!=", ">"))
            if _compared(name, "==", self._defaults[name]) in conditions:
                conditions = {x: None for x in conditions if x not in (at_least, differs, above)}
            elif above in conditions or (at_least in conditions and differs in conditions):
                conditions = {above if x in (at_least, differs) else x: None for x in conditions}
        return tuple(conditions)

    @property
    def caveats(self) -> list[Caveat]:
        """Return the warnings that apply at other values, though not at the defaults."""
        found = [Caveat(example, ex.Or(tuple(ways.values()))) for example, ways in self._found.values()]
        return self._foreseen + found

    def run(self) -> bool:
        """Make the trials, and return whether the formulas are right at the defaults themselves."""
        if not self._is_allowed({}) or self._warnings_if_right({}) is None:
            return False
        for changes in self._trials():
            if not changes or not self._is_allowed(changes):
                continue
            if self._warnings_if_right(changes) == []:
                if len(changes) == 1:
                    ((name, value),) = changes.items()
                    self._fine.setdefault(name, []).append(value)
                continue
            fewest = self._fewest(changes)
            if self._warnings_if_right(fewest) is not None and min(fewest.values()) >= 0:
                self._add_caveat(fewest)
            elif not self._is_failure_of_the_search(fewest):
                self._rule_out(fewest)
        return True

    def _trials(self) -> Iterator[Changes]:
        """Yield changes to one parameter, then to many, and then to many while one is 0.

        The last kind finds a formula that agrees only by chance, as `N` does with an initial total of 1000.
        """
        for name in self.names:
            default = self._defaults[name]
            values = [default / 2, 2 * default, default / _FAR, _FAR * default] if default else [0.01, 1.0]
            values += [
                -default or -0.01,
                -_FAR * default or -1.0,
                0.0,
                *(self._graph.parameters[name].bounds or ()),
            ]
            yield from ({name: x} for x in dict.fromkeys(values) if x != default and math.isfinite(x))
        generator = random.Random(0)
        for k in range(_RANDOM_TRIALS):
            yield self._random_changes(generator, 3.0 if k % 2 else 1.2, {})
        for name in self.names:
            if self._defaults[name] and self._is_allowed({name: 0.0}):
                yield self._random_changes(generator, 1.2, {name: 0.0})
        for _ in range(_RANDOM_TRIALS):
            zeros = [x for x in self.names if self._defaults[x] and generator.random() < 0.4]
            yield self._allowed_part(dict.fromkeys(zeros, 0.0), {})

    def _random_changes(self, generator: random.Random, factor: float, fixed: Changes) -> Changes:
        """Return values within a factor of the defaults, for as many parameters as the conditions allow."""
        changes = {x: (self._defaults[x] or 0.1) * factor ** generator.uniform(-1, 1) for x in self.names}
        return self._allowed_part({name: x for name, x in changes.items() if name not in fixed}, fixed)

    def _allowed_part(self, changes: Changes, kept: Changes) -> Changes:
        """Return `kept` with those of the changes that meet the conditions, found by halving."""
        if self._is_allowed(kept | changes):
            return kept | changes
        if len(changes) < 2:
            return kept
        items = list(changes.items())
        kept = self._allowed_part(dict(items[: len(items) // 2]), kept)
        return self._allowed_part(dict(items[len(items) // 2 :]), kept)

    def _point(self, changes: Changes) -> Point:
        """Return the values that the module's `parameters` gives, to which no event has been applied."""
        return Point(self._graph, self._graph.clock.start, changes)

    def _is_allowed(self, changes: Changes) -> bool:
        """Return whether these values make a model, and meet the conditions so far."""
        point = self._point(changes)
        if not all(math.isfinite(point.values[name]) for name in self.names):
            return False
        start = [point(item.initial) for item in self._graph.compartments.values()]
        if changes and not (min(start) >= 0 and (max(start) > 0 or self._starts_empty)):
            return False
        return all(map(point, self._conditions))

    def _numerics_at(self, changes: Changes) -> NumericModel:
        frozen = self._numerics.frozen
        return NumericModel(
            self._numerics.runner, FrozenModel(self._graph, frozen.infection, changes, frozen.time)
        )

    def _is_failure_of_the_search(self, changes: Changes) -> bool:
        """Return whether no disease-free state is found at these values, but one is nearer the defaults.

        That happens just beside a bifurcation, and says nothing against the formulas.
        """
        if min(changes.values()) <= 0:
            return False
        with contextlib.suppress(CompartcError):
            _ = self._numerics_at(changes).full_dfe
            return False
        nearer = {name: 0.95 * value + 0.05 * self._defaults[name] for name, value in changes.items()}
        return self._warnings_if_right(nearer) is not None

    def _warnings_if_right(self, changes: Changes) -> list[Diagnostic] | None:
        """Return the warnings about R0 that are new at these values, or None if a formula is wrong there."""
        point = self._point(changes)
        # A formula that divides by 0 gives NaN with a warning, and so no wrong number.
        dfe = {} if _divides_by_zero(point, self._dfe.values()) else self._dfe
        r0 = None if self._r0 is None or _divides_by_zero(point, [self._r0]) else self._r0
        if not dfe and r0 is None:
            return []
        try:
            numerics = self._numerics_at(changes)
            state = dict(zip(self._graph.compartments, numerics.full_dfe, strict=False))
            slack = 1e-9 * np.abs(numerics.full_dfe).max()
            for name, formula in dfe.items():
                if not math.isclose(point(formula), state[name], rel_tol=_RTOL, abs_tol=slack):
                    return None
            if r0 and _has_empty_group(point, r0) and _value_of_r0(point, r0) == 0:
                # Nobody is left to infect, which the numerical analysis can take for a division by 0.
                with contextlib.suppress(CompartcError):
                    return [] if numerics.r0 == 0 else None
                return []
            if r0 and not math.isclose(_value_of_r0(point, r0), numerics.r0, rel_tol=_RTOL, abs_tol=1e-30):
                return None
            new = [x for x in numerics.assumption_warnings if _kind_of(x) not in self._known_warnings]

        except CompartcError:
            return None
        foreseen = {x.warning.code for x in self._foreseen if x.condition and point(x.condition)}
        return [warning for warning in new if warning.code not in foreseen]

    def _fewest(self, changes: Changes) -> Changes:
        """Return a part of the changes that has the same outcome, and from which none can be left out."""
        is_wrong = self._warnings_if_right(changes) is None
        for name in list(changes):
            fewer = {other: value for other, value in changes.items() if other != name}
            if fewer and self._is_allowed(fewer):
                warnings = self._warnings_if_right(fewer)
                if warnings is None if is_wrong else warnings:
                    changes = fewer
        return changes

    def _rule_out(self, changes: Changes) -> None:
        """Add conditions that these changes do not meet."""
        negative = [name for name, value in changes.items() if value < 0 <= self._defaults[name]]
        zeros = [_compared(name, "!=") for name, value in changes.items() if value == 0]
        if negative:
            conditions = [_compared(name, ">=") for name in negative]
        elif zeros:
            conditions = [ex.Or(tuple(zeros)) if len(zeros) > 1 else zeros[0]]
        else:
            conditions = [_compared(name, "==", self._defaults[name]) for name in changes]
        self._conditions |= dict.fromkeys(conditions)

    def _add_caveat(self, changes: Changes) -> None:
        """Add the warnings of a trial, to be given at values like its own.

        A kind of warning that an earlier trial found gains this as another way to apply.
        """
        tests = tuple(self._towards(name, value, len(changes) == 1) for name, value in changes.items())
        condition = ex.And(tests) if len(tests) > 1 else tests[0]
        values = ", ".join(f"{name} = {value:.6g}" for name, value in changes.items())
        for warning in self._warnings_if_right(changes) or ():
            message = f"at some other values, such as {values}, {warning.message}"
            example = dataclasses.replace(warning, message=message)
            _, ways = self._found.setdefault(warning.code, (example, {}))
            if not any(earlier <= set(tests) for earlier in ways):
                ways[frozenset(tests)] = condition

    def _towards(self, name: str, value: float, is_alone: bool) -> ex.Expr:
        """Return the condition that a parameter lies towards this value, beyond all at which it was fine."""
        if value == 0:
            return _compared(name, "==")
        default = self._defaults[name]
        fine = [default, *(self._fine.get(name, ()) if is_alone else ())]
        if value > default:
            return _compared(name, ">", max(x for x in fine if x < value))
        return _compared(name, "<", min(x for x in fine if x > value))


def _value_of_r0(point: Point, r0: ex.Expr) -> float:
    matrix = np.array([list(map(point, row)) for row in matrix_of(r0)])
    if not matrix.size:
        return point(r0)
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else math.nan


def _has_empty_group(point: Point, r0: ex.Expr) -> bool:
    """Return whether a factor `size != 0` in a next-generation matrix is 0."""
    factors = (factor for row in matrix_of(r0) for entry in row for factor in ex.factors_of(entry))
    return any(isinstance(factor, ex.Compare) and not point(factor) for factor in factors)


def _divides_by_zero(point: Point, formulas: Iterable[ex.Expr]) -> bool:
    products = (node for formula in formulas for node in ex.walk(formula) if isinstance(node, ex.Product))
    return any(point(divisor) == 0 for product in products for divisor in product.denominators)


def _compared(name: str, relation: str, value: float = 0.0) -> ex.Expr:
    return ex.Compare((ex.Name(name), ex.exact(value)), relation)


def _kind_of(warning: Diagnostic) -> tuple[str, str]:
    """Return what tells a warning from others, whatever the numbers in it."""
    return warning.code, re.sub(r"[-+.\de]+", "", warning.message)
