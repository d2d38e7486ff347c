"""The updates of a running estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from . import _native


@dataclass(frozen=True)
class Interval:
    """What is known of one aggregate of one group.

    `value` is the best guess, and None for a sum or a mean of no values. `low` and `high` hold the answer at the
    chosen confidence, and are None while the sample cannot support that. When the answer is exact all three are it,
    in its own type, such as `int` or `Decimal`. Until then they are floats.
    """

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Estimate:
    """What is known of a query's answer at one moment.

    `rows` has a dictionary for each group seen, with the values of its keys and an `Interval` for each aggregate.
    `fraction_read` is the share of the input that has been read, if its size is known. `exact` says that all has.
    """

    rows: list[dict[str, Any]]
    fraction_read: float | None
    exact: bool


def updates(running: _native.Estimates) -> Iterator[Estimate]:
    for so_far, groups, fraction_read, exact in running:
        names, rows = [name for name, _ in so_far.columns()], []
        for cells, estimates in zip(so_far.values(), groups, strict=True):
            keys = len(cells) - len(estimates)
            if exact:
                intervals = [Interval(cell, cell, cell) for cell in cells[keys:]]
            else:
                intervals = [Interval(value, *(ends or (None, None))) for value, ends in estimates]
            rows.append(dict(zip(names, [*cells[:keys], *intervals], strict=True)))
        yield Estimate(rows, fraction_read, exact)
