"""Derived tables that each have one rarer construct. All have numbers `id`, `k` and `g`, and a text `t`."""

from collections.abc import Callable

from choices import COMPARISONS, Chooser, either

ZONES = ["America/New_York", "Asia/Kolkata", "Europe/Berlin", "UTC"]


class DerivedTables(Chooser):
    def derived(self) -> str:
        writers: dict[str, Callable[[], str]] = {
            "asof": self.asof,
            "subtotals": self.subtotals,
            "ordered": self.ordered,
            "names": self.names,
            "lateral": self.lateral_values,
            "recursive": self.recursive,
            "full_join": self.full_join,
            "values": self.values,
        }
        weights = dict.fromkeys(writers, 1.0) | {"asof": 2.5, "values": 2.0}
        return writers[self.form("derived", **weights)]()

    def asof(self) -> str:
        """DuckDB gets the definition, since it lacks some kinds and breaks ties in its own way."""
        kind = self.form("asof", INNER=1, LEFT=1, RIGHT=1, FULL=1, SEMI=1, ANTI=1)
        time, other = {
            "number": ("g", "k"),
            "text": ("t", "t"),
            "date": ("day", "stamp"),
            "nanoseconds": ("day", "fine"),
            "days": ("fine", "day"),
        }[self.form("asof time", number=3, text=2, date=1, nanoseconds=1, days=1)]
        # Our `TIMESTAMP` has nanoseconds, and so ends long before the last date.
        fine = "CAST(CASE WHEN stamp < DATE '2200-01-01' THEN stamp END AS TIMESTAMP)"
        left, right = (f"(SELECT id, k, g, t, day, stamp, {fine} AS fine FROM {self.table()})" for _ in "lr")
        op = self.pick(">=", ">", "<=", "<")
        on = f"l.{time} {op} r.{other}" + self.pick("", " AND l.k = r.k", " AND l.g = r.g", " AND r.id > 2")
        if self.chance(0.3):
            self.constructs.add("asof with a further condition")
            on += self.pick(" AND l.id <> r.id", " AND l.g + r.g < 5", " AND (l.k = r.g OR l.g = r.k)")
        order = f"r.{other} {'DESC' if op[0] == '>' else 'ASC'}, r.id DESC"
        matches = (
            f"(SELECT l.id AS a, r.id AS b FROM {left} l JOIN {right} r ON {on} "
            f"QUALIFY row_number() OVER (PARTITION BY l.id ORDER BY {order}) = 1) m"
        )
        if kind in ("SEMI", "ANTI"):
            defined = f"{left} l {kind} JOIN {matches} ON m.a = l.id"
            items = "l.id, l.k, l.g, l.t"
        else:
            defined = f"{left} l LEFT JOIN {matches} ON m.a = l.id {kind} JOIN {right} r ON r.id = m.b"
            items = "l.id, r.id AS k, r.g, l.t"
        # Ties go to the greatest of the columns in use, and the filter keeps `id` among them.
        test = "" if kind in ("SEMI", "ANTI") else " WHERE r.id IS NULL OR r.id <> 7"
        return f"SELECT {items} FROM {either(f'{left} l ASOF {kind} JOIN {right} r ON {on}', defined)}{test}"

    def subtotals(self) -> str:
        test = self.pick("g = 1", "g = k", "k = 2 AND g < 4", "true")
        sets = self.pick("CUBE (g, k)", "ROLLUP (g, k)", "ROLLUP (k, g)", "GROUPING SETS ((g), (k))")
        if self.chance(0.2):
            sets = either("g, k WITH ROLLUP", "ROLLUP (g, k)")
        end = self.pick("", " ORDER BY g NULLS LAST, k NULLS LAST, id, t NULLS LAST LIMIT 3")
        return f"SELECT count(*) AS id, k, g, min(t) AS t FROM {self.table()} WHERE {test} GROUP BY {sets}{end}"

    def ordered(self) -> str:
        order = self.pick("id DESC", "k NULLS FIRST, id", "t DESC NULLS LAST, id")
        rows = f"SELECT id, k, g, t FROM {self.table()} c"
        count = f"(SELECT count(*) FROM {self.table()} y WHERE y.k {self.pick('=', '<')} c.k)"
        nearest = "sqrt((y.k - c.g) * (y.k - c.g)) NULLS LAST, y.id"
        return {
            "fetch": f"{rows} ORDER BY {order} {self.pick('', 'OFFSET 2 ROWS ')}FETCH FIRST {self.pick('3 ROWS', 'ROW')} ONLY",
            "inner": f"SELECT * FROM ({rows} ORDER BY {order}) z WHERE id <> 3 LIMIT 4",
            "subquery": f"{rows} ORDER BY {count} DESC, id LIMIT 5",
            "nearest": f"SELECT id, (SELECT y.id FROM {self.table()} y WHERE y.g = c.g ORDER BY {nearest} LIMIT 1) AS k, "
            f"g, t FROM {self.table()} c",
            "sample": f"{rows} TABLESAMPLE ({self.pick('100 PERCENT', '0 PERCENT', '50 ROWS')})",
        }[self.form("ordered", fetch=1, inner=1, subquery=1, nearest=1, sample=0.5)]

    def names(self) -> str:
        a, b = self.table(), self.table()
        pairs = f"SELECT c.id, c.k, y.k, y.t FROM {a} c JOIN {b} y ON c.g = y.id"
        inner = f"(SELECT k FROM {b} y WHERE y.id = c.id + 1)"
        tests = (f"count(*) FILTER (WHERE id IN (SELECT {column} FROM {b}))" for column in "kg")
        query = {
            "hidden": f"SELECT id, -c.k AS k, g, upper(c.t) AS t FROM {a} c ORDER BY c.k NULLS LAST, c.t NULLS LAST, id LIMIT 6",
            "scalar": f"SELECT id, k, {inner}, t FROM {a} c",
            "twice": f"SELECT id, id, g, t FROM {a}",
            "branch": f"{pairs} UNION {self.pick('', 'ALL')} {self.pick(pairs, 'SELECT id, k, k, t FROM v')}",
            "aggregates": f"SELECT {', '.join(tests)}, g, min(t) FROM {a} GROUP BY g",
        }[self.form("names", hidden=1, scalar=1, twice=0.5, branch=1, aggregates=1)]
        return f"SELECT * FROM ({query}) z (id, k, g, t)"

    def lateral_values(self) -> str:
        rows = {
            "values": "LATERAL (VALUES (c.k), (c.g + 1), (7)) z (n)",
            "list": "LATERAL (SELECT unnest([c.k, c.id])) z (n)",
            "series": f"LATERAL {self.pick('generate_series', 'range')}({self.pick('1', 'c.k')}, c.g) z (n)",
        }[self.form("lateral", values=1, list=1, series=1)]
        join = self.pick(f", {rows}", f" LEFT JOIN {rows} ON true")
        return f"SELECT c.id, z.n AS k, c.g, c.t FROM {self.table()} c{join}"

    def recursive(self) -> str:
        table = self.table()
        step = self.pick(
            f"SELECT id FROM {table} WHERE k IN (SELECT n FROM walk)",
            f"SELECT c.id FROM {table} c WHERE EXISTS (SELECT 1 FROM walk WHERE n = c.g)",
            f"SELECT c.id FROM {table} c JOIN walk ON n = c.k WHERE c.g NOT IN (SELECT n FROM walk)",
            "SELECT n + 1 FROM walk WHERE n < 6 AND n = (SELECT max(n) FROM walk)",
        )
        walk = f"WITH RECURSIVE walk (n) AS (SELECT id FROM v WHERE id < 2 UNION {step})"
        return f"{walk} SELECT id, k, g, t FROM {table} JOIN walk ON id = n"

    def full_join(self) -> str:
        """DuckDB takes no subquery in the `ON` of a full join, so it gets the pairs first."""
        a, b = self.table(), self.table()
        inner = f"FROM {self.table()} z WHERE z.k = c.k AND z.g {self.pick(*COMPARISONS)} y.g"
        on = self.pick("", "c.g = y.g AND ") + self.pick(
            f"EXISTS (SELECT 1 {inner})", f"y.k < (SELECT max(z.id) {inner})"
        )
        pairs = f"(SELECT c.id AS a, y.id AS b FROM {a} c, {b} y WHERE {on}) m"
        defined = f"{a} c LEFT JOIN {pairs} ON m.a = c.id FULL JOIN {b} y ON y.id = m.b"
        return f"SELECT c.id, y.id AS k, y.g, c.t FROM {either(f'{a} c FULL JOIN {b} y ON {on}', defined)}"

    def values(self) -> str:
        items = f"SELECT y.id FROM {self.table()} y WHERE y.k = c.k ORDER BY y.g NULLS LAST, y.id DESC"
        instant = f"TIMESTAMPTZ '2024-{self.pick('01', '07')}-01 10:00:00{self.pick('+00', '-03', '+05:30')}'"
        frame = f"RANGE BETWEEN INTERVAL {self.pick('12 HOUR', '1 DAY', '30 HOUR')} PRECEDING AND CURRENT ROW"
        quantile = f"quantile_cont(1000000.0::DOUBLE * g, {self.pick('0.95', '0.5', '0.3')})"
        value = {
            "array": self.pick(f"ARRAY({items})[2]", f"coalesce(array_length(ARRAY({items})), 0)"),
            "zone": f"k + hour({instant} AT TIME ZONE '{self.pick(*ZONES)}')",
            "frame": f"count(*) OVER (w ORDER BY stamp NULLS LAST {frame})",
            "quantile": f"CAST(round({quantile} OVER w) AS BIGINT)",
            "decimals": f"(SELECT count(DISTINCT y.g) FROM {self.table()} y WHERE y.k = c.k GROUP BY y.k HAVING sum(price) > 1)",
        }[self.form("value", array=2, zone=1, frame=1, quantile=1, decimals=1)]
        return f"SELECT id, {value} AS k, g, t FROM {self.table()} c WINDOW w AS (PARTITION BY id % 2)"
