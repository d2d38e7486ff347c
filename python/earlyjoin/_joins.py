"""Writes the SQL of `join` and `join_asof`, over two tables called l and r. Every name in it is quoted."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, TypeAlias

from ._errors import UsageError
from ._frames import is_a
from ._table import listed

How: TypeAlias = Literal["inner", "left", "right", "full", "outer", "semi", "anti", "cross"]
Direction: TypeAlias = Literal["backward", "forward", "nearest"]
Names: TypeAlias = str | Sequence[str] | None
Comparison: TypeAlias = tuple[str, str, str]
On: TypeAlias = str | Comparison | Sequence[str | Comparison] | None

OPERATORS = {"=": "=", "==": "=", "!=": "<>", "<>": "<>", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
KINDS = {
    "inner": "INNER",
    "left": "LEFT",
    "right": "RIGHT",
    "full": "FULL",
    "outer": "FULL",
    "semi": "LEFT SEMI",
    "anti": "LEFT ANTI",
    "cross": "CROSS",
}


def _quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _choose(argument: str, value: str, choices: dict[str, str]) -> str:
    if value not in choices:
        raise UsageError(f"{argument} cannot be {value!r}; use one of {', '.join(choices)}")
    return choices[value]


def _keys(argument: str, both: On, left: Names, right: Names) -> list[Comparison]:
    usage = f"{argument} takes names, and comparisons such as ('time', '>=', 'start')"
    if both is None or isinstance(both, str):
        both = listed(both)
    elif isinstance(both, Mapping) or not isinstance(both, Iterable):
        raise UsageError(f"{usage}; give keys with two names as left_{argument} and right_{argument}")
    elif isinstance(both, tuple) and len(both) == 3 and isinstance(both[1], str) and both[1] in OPERATORS:
        both = [(str(both[0]), both[1], str(both[2]))]
    left, right = listed(left), listed(right)
    if len(left) != len(right):
        raise UsageError(f"left_{argument} and right_{argument} must name equally many columns")
    both = list(both)
    if not all(isinstance(key, str) or (isinstance(key, Sequence) and len(key) == 3) for key in both):
        raise UsageError(usage)
    keys = [(key, "=", key) if isinstance(key, str) else key for key in both]
    keys += [(x, "=", y) for x, y in zip(left, right, strict=True)]
    return [(x, _choose("an operator", operator, OPERATORS), y) for x, operator, y in keys]


def _distance(tolerance: float | timedelta) -> str:
    if isinstance(tolerance, timedelta):
        if tolerance >= timedelta(0):
            micros, nanos = tolerance // timedelta(microseconds=1), getattr(tolerance, "nanoseconds", 0)
            return f"INTERVAL '{micros} microseconds {nanos} nanoseconds'"
    elif (
        not isinstance(tolerance, str)
        and not is_a(tolerance, "numpy", "timedelta64")
        and math.isfinite(tolerance)
        and tolerance >= 0
    ):
        return str(int(tolerance)) if tolerance == int(tolerance) else repr(float(tolerance))
    raise UsageError(f"tolerance cannot be {tolerance!r}; use a number or a timedelta that is not negative")


@dataclass
class Sides:
    """The columns of the two tables."""

    left: list[str]
    right: list[str]
    suffix: str

    def _pair(self, left: str, right: str) -> tuple[str, str]:
        for side, name, names in ("left", left, self.left), ("right", right, self.right):
            if name not in names:
                raise UsageError(f"the {side} table has no column {name!r}; it has {', '.join(names)}", column=name)
        return f"l.{_quote(left)}", f"r.{_quote(right)}"

    def _tests(self, keys: list[Comparison], nulls_equal: bool) -> list[str]:
        equals = "IS NOT DISTINCT FROM" if nulls_equal else "="
        pairs = [(self._pair(left, right), equals if operator == "=" else operator) for left, operator, right in keys]
        return [f"({left} {operator} {right})" for (left, right), operator in pairs]

    def _select(self, keys: list[Comparison], kind: str) -> str:
        """The left columns and then the right. Equal keys of one name become one column."""
        merged = {left for left, operator, right in keys if operator == "=" and left == right}
        merge = {"RIGHT": "r.{0}", "FULL": "coalesce(l.{0}, r.{0})"}.get(kind, "l.{0}")
        columns = {name: (merge if name in merged else "l.{0}").format(_quote(name)) for name in self.left}
        for name in [] if kind in ("LEFT SEMI", "LEFT ANTI") else self.right:
            if name not in merged:
                alias = name + self.suffix if name in self.left else name
                if alias in columns:
                    raise UsageError(f"two columns would be called {alias!r}; choose another suffix", column=alias)
                columns[alias] = f"r.{_quote(name)}"
        return "SELECT " + ", ".join(f"{value} AS {_quote(name)}" for name, value in columns.items())

    def join(self, on: On, left_on: Names, right_on: Names, how: str, condition: str | None, nulls_equal: bool) -> str:
        kind, keys = _choose("how", how, KINDS), _keys("on", on, left_on, right_on)
        tests = self._tests(keys, nulls_equal) + ([f"({condition}\n)"] if condition else [])
        if kind == "CROSS" and tests:
            raise UsageError("a cross join takes no keys and no condition")
        if kind != "CROSS" and not tests:
            raise UsageError("a join needs on, left_on and right_on, or condition; or else how='cross'")
        return f"{self._select(keys, kind)} FROM l {kind} JOIN r" + (f" ON {' AND '.join(tests)}" if tests else "")

    def join_asof(
        self,
        on: tuple[Names, Names, Names],
        by: tuple[Names, Names, Names],
        how: str,
        direction: str,
        strict: bool,
        tolerance: float | timedelta | None,
    ) -> str:
        kind, times, keys = _choose("how", how, {"left": "LEFT", "inner": "INNER"}), _keys("on", *on), _keys("by", *by)
        if len(times) != 1:
            raise UsageError("join_asof needs one column of each table: on, or else left_on and right_on")
        tests = {"backward": "{0} >= {1}", "forward": "{0} <= {1}", "nearest": "nearest({0}, {1})"}
        if strict:
            tests = {"backward": "{0} > {1}", "forward": "{0} < {1}", "nearest": "nearest({0}, {1}) AND {0} <> {1}"}
        match = _choose("direction", direction, tests).format(*self._pair(times[0][0], times[0][2]))
        if tolerance is not None:
            match += f" AND tolerance({_distance(tolerance)})"
        equal = f" ON {' AND '.join(self._tests(keys, False))}" if keys else ""
        return f"{self._select(keys, kind)} FROM l ASOF {kind} JOIN r MATCH_CONDITION ({match}){equal}"
