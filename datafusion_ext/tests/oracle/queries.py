"""Seeded random queries, each in the standard's SQL and in DuckDB's where the two differ."""

from dataclasses import dataclass, field

from choices import COMPARISONS, either, spell
from derived import DerivedTables

NUMBERS = ["id", "k", "k", "g"]
OTHERS = ["t", "x", "price", "day", "stamp", "home"]
OUTER = ["LEFT", "LEFT", "RIGHT", "FULL"]


def rows_compared(a: str, b: str, op: str, x: str, y: str) -> str:
    """The standard's definition of `(a, b) op (x, y)`."""
    ordered = f"({a} {op[0]} {x} OR ({a} = {x} AND {b} {op} {y}))"
    return {"=": f"({a} = {x} AND {b} = {y})", "<>": f"({a} <> {x} OR {b} <> {y})"}.get(op, ordered)


@dataclass
class Query:
    ours: str
    duckdb: str
    ordered: bool
    constructs: set[str]


@dataclass
class Scope:
    """The columns that an expression may read."""

    numbers: list[str] = field(default_factory=list)
    # Tables with a text `t`, and those that have all columns.
    texts: list[str] = field(default_factory=list)
    whole: list[str] = field(default_factory=list)

    def __add__(self, other: "Scope") -> "Scope":
        return Scope(self.numbers + other.numbers, self.texts + other.texts, self.whole + other.whole)


def narrow(name: str) -> Scope:
    return Scope([f"{name}.{column}" for column in NUMBERS], [name])


def wide(name: str) -> Scope:
    return narrow(name) + Scope(whole=[name])


class Writer(DerivedTables):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.aliases = 0
        # How many more subqueries the query may have.
        self.budget = self.rng.choice([0, 0, 1, 1, 1, 2, 2, 3])
        # The definitions of `cte0`, `cte1` and so on.
        self.ctes: list[str] = []
        self.likes_ctes = self.chance(0.15)

    def alias(self) -> str:
        # DataFusion orders tables by name in places, so the names are in no order.
        self.aliases += 1
        return f"{self.pick('a', 'm', 'z')}{self.aliases}"

    def column(self, scope: Scope) -> str:
        return self.pick(*scope.numbers)

    def number(self, scope: Scope) -> str:
        column = self.column(scope)
        if self.chance(0.8):
            return column
        if scope.whole and self.chance(0.3):
            self.constructs.add("struct field")
            return f"{self.pick(*scope.whole)}.home['{self.pick('zip', 'floor')}']"
        other = self.column(scope)
        return self.pick(
            f"({column} + 1)",
            f"({column} % 3)",
            f"coalesce({column}, 0)",
            f"nullif({column}, 2)",
            f"({column} - {other})",
            f"CASE WHEN {other} > 2 THEN {column} END",
        )

    def constant(self) -> str:
        return self.pick("0", "1", "2", "3", "5", "9", "CAST(NULL AS BIGINT)")

    def source(self, name: str) -> tuple[str, Scope]:
        table = self.table()
        form = self.form(
            "source", table=22, limit=2, grouped=2, union=1, swapped=1, distinct=1, constant=1,
            sets=1, window=1, total=0.5, joined=1, derived=4, cte=50 if self.likes_ctes else 0,
        )  # fmt: skip
        if form == "derived":
            return f"({self.derived()}) {name}", narrow(name)
        if form == "cte":
            return f"{self.cte()} {name}", narrow(name)
        if form == "table":
            return f"{table} {name}", wide(name)
        if form == "limit":
            order = self.pick("id", "id DESC", "g NULLS LAST, id", "k DESC NULLS FIRST, id")
            limit = self.pick("3", "10", "4 OFFSET 2")
            return f"(SELECT * FROM {table} ORDER BY {order} LIMIT {limit}) {name}", wide(name)
        operator = self.pick("INTERSECT", "EXCEPT", "UNION") + self.pick("", " ALL")
        few = "SELECT id % 2 AS id, k % 3 AS k, g % 2 AS g, substr(t, 1, 1) AS t FROM"
        query = {
            "grouped": f"SELECT {self.pick('min(id)', 'count(*)')} AS id, k, max(g) AS g, "
            f"min(t) AS t FROM {table} GROUP BY k",
            "union": f"SELECT id, k, g, t FROM {table} UNION ALL SELECT id, k, g, t FROM v",
            "swapped": f"SELECT k AS id, id AS k, g, t FROM {table} WHERE g <> 2",
            "distinct": f"SELECT DISTINCT id % 3 AS id, k, g, t FROM {table}",
            "constant": f"SELECT id, k, 2 AS g, t FROM {table} WHERE k = {self.constant()} OR id < 9",
            "sets": f"{few} {table} {operator} {few} {self.table()}",
            "window": f"SELECT id, k, row_number() OVER (PARTITION BY k ORDER BY id) AS g, t FROM {table}",
            "total": f"SELECT count(*) AS id, max(k) AS k, min(g) AS g, max(t) AS t FROM {table}",
            "joined": "SELECT l.id, r.k, l.g, max(r.t) AS t FROM "
            f"(SELECT id, max(g) AS g FROM {table} GROUP BY id) l {self.pick('', *OUTER)} JOIN "
            f"{self.table()} r ON l.g = r.g GROUP BY l.id, r.k, l.g",
        }[form]
        return f"({query}) {name}", narrow(name)

    def cte(self) -> str:
        """The name of a CTE, which mostly has been read before."""
        if self.ctes and self.chance(0.75):
            return f"cte{self.rng.randrange(len(self.ctes))}"
        self.likes_ctes = bool(self.ctes)
        source, _ = self.source("x")
        if self.chance(0.3):
            source += f" LEFT JOIN {self.source('y')[0]} ON x.k = y.id AND x.g = y.g"
        self.likes_ctes = True
        hint = self.form("cte", plain=3, MATERIALIZED=1, NOT=1).replace("plain", "").replace("NOT", "NOT MATERIALIZED")
        self.ctes.append(f"cte{len(self.ctes)} AS {hint} (SELECT x.id, x.k, x.g, x.t FROM {source})")
        return f"cte{len(self.ctes) - 1}"

    def typed(self, old: Scope, new: Scope) -> str:
        """A condition between columns of different or awkward types."""
        a, b, op = self.pick(*old.whole), self.pick(*new.whole), self.pick("=", *COMPARISONS)
        return {
            "floats": f"{a}.x {op} {b}.x",
            "decimal": self.pick(f"{a}.price {op} {b}.x", f"{a}.x {op} {b}.price"),
            "integer": f"{a}.k {op} {b}.{self.pick('x', 'price')}",
            "date": self.pick(f"{a}.day {op} {b}.stamp", f"{a}.stamp {op} {b}.day"),
            "period": f"{a}.day BETWEEN {b}.stamp AND {self.pick(a, b)}.stamp",
        }[self.form("types", floats=1, decimal=1, integer=1, date=1, period=1)]

    def link(self, old: Scope, new: Scope) -> str:
        """A condition between two groups of tables."""
        a, b, c, d = self.number(old), self.number(new), self.number(old), self.number(new)
        op, same = self.pick(*COMPARISONS), "IS NOT DISTINCT FROM"
        form = self.form(
            "condition", key=10, keys=1, residual=2, null_safe=2, null_safe_keys=0.5, mixed=1.5,
            band=1, inequality=1.5, either=1, shared=0.5, filtered=3, text=1, types=3, rows=0.7,
        )  # fmt: skip
        if form == "filtered":
            return f"{a} = {b} AND {self.simple(self.rng.choice([old, new]))}"
        if form == "text" and old.texts and new.texts:
            return f"({self.pick(*old.texts)}.t {self.pick('=', same)} {self.pick(*new.texts)}.t)"
        if form == "types" and old.whole and new.whole:
            return self.typed(old, new)
        if form == "rows":
            return either(f"({a}, {c}) {op} ({b}, {d})", rows_compared(a, c, op, b, d))
        return {
            "keys": f"{a} = {b} AND {c} = {d}",
            "residual": f"{a} = {b} AND {c} {op} {d}",
            "null_safe": f"({a} {same} {b})",
            "null_safe_keys": f"({a} {same} {b}) AND ({d} {same} {c})",
            "mixed": f"({a} {same} {b}) AND {c} = {d}",
            "band": f"{b} BETWEEN {a} - 1 AND {a} + 1",
            "inequality": f"{a} {op} {b}",
            "either": f"({a} = {b} OR {c} = {d} + 9)",
            "shared": f"(({a} = {b} AND {c} > 2) OR ({a} = {b} AND {d} < 2))",
        }.get(form, self.pick(f"{a} = {b}", f"{b} = {a}"))

    def simple(self, scope: Scope) -> str:
        a, op = self.number(scope), self.pick(*COMPARISONS)
        if scope.whole and self.chance(0.2):
            name = self.pick(*scope.whole)
            return self.pick(
                f"{name}.x {op} {self.pick('2.5', '4', '100')}",
                f"{name}.x BETWEEN 2 AND 4",
                f"{name}.t {op} 'a rather long text 2'",
                f"{name}.stamp {op} DATE '2024-01-03'",
                f"{name}.day {op} TIMESTAMP '2024-01-03 12:00:00'",
            )
        return self.pick(
            f"{a} IS {self.pick('', 'NOT ')}NULL",
            f"{a} {op} {self.constant()}",
            f"{a} {op} {self.rng.randrange(8)}",
            f"{a} = {self.rng.randrange(4)}",
            f"{a} {op} {self.number(scope)}",
            f"({a} < 3 OR {self.number(scope)} IS NULL)",
            f"{a} {self.pick('', 'NOT ')}IN (1, 2, {self.constant()})",
        )

    def rows(self, outer: Scope, correlated: bool) -> tuple[str, Scope]:
        """The `FROM` and `WHERE` of a subquery."""
        name = self.alias()
        text, scope = self.source(name)
        conditions = []
        if self.chance(0.2):
            other, kind = self.alias(), self.pick("", "", *OUTER)
            source, new = self.source(other)
            on = self.link(scope, new)
            # DuckDB cannot correlate the ON of an outer join.
            if correlated and not kind and self.chance(0.3):
                on += f" AND {self.link(outer, new)}"
            if correlated and self.chance(0.3):
                self.constructs.add("correlated input of a join")
                inner = self.alias()
                source = f"(SELECT * FROM {self.table()} {inner} WHERE {self.link(outer, wide(inner))}) {other}"
            text, scope = f"{text} {kind} JOIN {source} ON {on}", scope + new
        if correlated:
            conditions.append(self.link(outer, scope))
        if self.chance(0.3):
            conditions.append(self.simple(self.rng.choice([scope, scope, scope + outer])))
        if self.budget and self.chance(0.5):
            self.constructs.add("nested subquery")
            conditions.append(self.predicate(self.rng.choice([scope, scope + outer])))
        return f"FROM {text}" + (" WHERE " + " AND ".join(conditions) if conditions else ""), scope

    def aggregate(self, scope: Scope) -> str:
        a = self.number(scope)
        return self.pick(
            "count(*)", "count(*)", f"count({a})", f"max({a})", f"min({a})", f"sum({a})",
            f"count(DISTINCT {a})", f"coalesce(max({a}), 1)", "count(*) + 1",
        )  # fmt: skip

    def subquery(self, outer: Scope, width: int, single: bool = False) -> str:
        """A query of `width` numbers, called `c0`, `c1` and so on. With `single`, of one row at most."""
        self.budget = max(0, self.budget - 1)
        correlated = self.form("subquery", correlated=3, uncorrelated=1) == "correlated"
        rows, scope = self.rows(outer, correlated)
        if single:
            form = self.form("scalar", total=6, having=1.5, first=2, unique=1)
        else:
            form = self.form(
                "rows", plain=8, total=2, having=1, grouped=1.5, distinct=1, limit=1.5, sets=1,
                window=0.7, above=1,
            )  # fmt: skip

        def listed(values: list[str]) -> str:
            if correlated and self.chance(0.12):
                values = [f"{values[0]} + {self.column(outer)}", *values[1:]]
            return ", ".join(f"{value} AS c{place}" for place, value in enumerate(values))

        values = [self.number(scope) for _ in range(width)]
        totals = [self.aggregate(scope) for _ in range(width)]
        order = ", ".join(f"c{n} {self.pick('ASC', 'DESC')} NULLS {self.pick('FIRST', 'LAST')}" for n in range(width))
        if form in ("total", "having"):
            test = f" HAVING {self.aggregate(scope)} {self.pick(*COMPARISONS)} {self.pick('0', '1', '2')}"
            return f"SELECT {listed(totals)} {rows}{test if form == 'having' else ''}"
        if form in ("first", "limit"):
            limit = self.pick("1", "1", "1 OFFSET 1") if single else self.pick("2", "3 OFFSET 1")
            return f"SELECT {listed(values)} {rows} ORDER BY {order} LIMIT {limit}"
        if form == "unique":
            name = self.alias()
            key = self.number(outer) if correlated else self.constant()
            return f"SELECT {listed([self.number(wide(name))])} FROM {self.table()} {name} WHERE {name}.id = {key}"
        if form == "grouped":
            return f"SELECT {listed(totals)} {rows} GROUP BY {self.column(scope)}"
        if form == "sets":
            more, other = self.rows(outer, self.chance(0.5))
            operator = self.pick("UNION", "UNION", "INTERSECT", "EXCEPT") + self.pick("", " ALL")
            second = listed([self.number(other) for _ in range(width)])
            return f"SELECT {listed(values)} {rows} {operator} SELECT {second} {more}"
        if form == "window":
            by = self.column(scope)
            values[0] = self.pick(f"rank() OVER (ORDER BY {by})", f"count(*) OVER (PARTITION BY {by})")
        if form == "above":
            name = self.alias()
            inner = self.pick(f"SELECT {listed(totals)}", f"SELECT DISTINCT {listed(values)}")
            above = Scope([f"{name}.c{place}" for place in range(width)])
            values = [self.pick(self.number(above), self.aggregate(above))] * width
            test = self.pick(self.simple(above), self.link(outer, above))
            return f"SELECT {listed(values)} FROM ({inner} {rows}) {name} WHERE {test}"
        return f"SELECT {'DISTINCT ' if form == 'distinct' else ''}{listed(values)} {rows}"

    def scalar(self, scope: Scope) -> str:
        return f"({self.subquery(scope, 1, single=True)})"

    def test(self, scope: Scope) -> str:
        """A subquery with a truth value."""
        a, negation = self.number(scope), self.pick("", "NOT ")
        form = self.form("test", exists=3, member=5, constant=0.7, columns=2, quantified=1.5, scalar=3)
        if form == "exists":
            return f"{negation}EXISTS ({self.subquery(scope, 1)})"
        if form == "scalar":
            return f"{a} {self.pick(*COMPARISONS)} {self.scalar(scope)}"
        if form == "quantified":
            return f"{a} {self.pick(*COMPARISONS)} {self.pick('ANY', 'ALL')} ({self.subquery(scope, 1)})"
        if form != "columns":
            operand = self.constant() if form == "constant" else a
            return f"{operand} {negation}IN ({self.subquery(scope, 1)})"
        # DuckDB gets the standard's definition: the greatest of false, unknown and true.
        b, rows, name = self.number(scope), self.subquery(scope, 2), self.alias()
        op, quantifier = self.pick(*COMPARISONS), self.form("row", IN=2, ANY=1, ALL=1)
        holds = rows_compared(a, b, "=" if quantifier == "IN" else op, f"{name}.c0", f"{name}.c1")
        written = f"{negation}IN" if quantifier == "IN" else f"{op} {quantifier}"
        if quantifier != "IN":
            negation = "NOT " if quantifier == "ALL" else ""
            holds = f"({negation}{holds})"
        rank = f"max(CASE WHEN {holds} THEN 2 WHEN {holds} IS NULL THEN 1 ELSE 0 END)"
        defined = f"(SELECT CASE {rank} WHEN 2 THEN true WHEN 1 THEN NULL ELSE false END FROM ({rows}) {name})"
        return either(f"({a}, {b}) {written} ({rows})", f"({negation}{defined})")

    def predicate(self, scope: Scope) -> str:
        test = self.test(scope)
        return {
            "alone": test,
            "either": f"({test} OR {self.simple(scope)})",
            "negated": f"NOT ({test} AND {self.simple(scope)})",
            "tested": f"(({test}) IS {self.pick('NULL', 'NOT TRUE', 'NOT FALSE')})",
        }[self.form("place", alone=5, either=2, negated=1, tested=1)]

    def joins(self, tables: int) -> tuple[str, Scope]:
        text, scope = self.source(self.alias())
        for _ in range(tables - 1):
            name = self.alias()
            if self.budget and self.chance(0.2):
                self.constructs.add("lateral")
                new, rows = Scope([f"{name}.c0", f"{name}.c1"]), self.subquery(scope, 2)
                kind, on = self.pick("", "LEFT"), self.pick("true", "true", self.link(scope, new))
                # DuckDB takes no condition on a left lateral join but true.
                text += either(
                    f" {kind} JOIN LATERAL ({rows}) {name} ON {on}",
                    f" {kind} JOIN LATERAL (SELECT * FROM ({rows}) {name} WHERE {on}) {name} ON true",
                )
                scope += new
                continue
            source, new = self.source(name)
            if self.chance(0.08):
                self.constructs.add("bushy join")
                second, more = self.source(self.alias())
                source = f"({source} {self.pick('', *OUTER)} JOIN {second} ON {self.link(new, more)})"
                new += more
            kind = self.form("join", INNER=9, LEFT=3, RIGHT=1.5, FULL=1.5, SEMI=1, ANTI=1)
            on = self.link(scope, new)
            if tables > 4:
                # A key that is unique in a table keeps a long chain small.
                on = f"{self.number(scope)} = {name}.id" + self.pick("", "", f" AND {on}")
            if self.budget and self.chance(0.15):
                self.constructs.add("subquery in ON")
                read = [scope, new, scope + new][: 3 if kind == "INNER" else 2]
                on += f" AND {self.predicate(self.rng.choice(read))}"
            if kind in ("SEMI", "ANTI"):
                text += f" {either('LEFT ', '')}{kind} JOIN {source} ON {on}"
            else:
                text, scope = f"{text} {kind} JOIN {source} ON {on}", scope + new
        return text, scope

    def commas(self, tables: int) -> tuple[str, Scope, list[str]]:
        """Tables in a list, with the conditions that join them. It names them in any order."""
        first, scope = self.source(self.alias())
        sources, conditions = [first], []
        for _ in range(tables - 1):
            name = self.alias()
            source, new = self.source(name)
            conditions.append(f"{self.column(scope)} = {name}.id" if tables > 3 else self.link(scope, new))
            if self.chance(0.2):
                conditions.append(self.link(scope, new))
            sources.append(source)
            scope += new
        self.rng.shuffle(sources)
        return ", ".join(sources), scope, conditions

    def merging(self) -> tuple[str, Scope, list[str]]:
        """Joins with `USING` or `NATURAL`, and the columns of `*` in the standard's order."""
        star: list[str] = []
        text, scope = "", Scope()
        for _ in range(self.rng.choice([2, 2, 3, 4])):
            name = self.alias()
            shared = self.rng.sample(["id", "k", "g"], self.rng.choice([1, 1, 2]))
            columns = [*shared, f"{name}_own"]
            self.rng.shuffle(columns)
            items = ", ".join(c if c in shared else f"id + 1 AS {c}" for c in columns)
            source = f"(SELECT {items} FROM {self.table()}) {name}"
            scope += Scope([f"{name}.{column}" for column in shared])
            common, kind = [c for c in star if c in columns], self.pick("", *OUTER)
            if not star:
                text = source
            elif not common:
                text += f" {kind} JOIN {source} ON {star[0]} = {name}.{shared[0]}"
            elif self.form("merge", USING=2, NATURAL=1) == "NATURAL":
                text += f" NATURAL {kind} JOIN {source}"
            else:
                self.rng.shuffle(common)
                text += f" {kind} JOIN {source} USING ({', '.join(common)})"
            star = common + [c for c in star + columns if c not in common]
        return text, scope, star

    def large(self) -> tuple[str, Scope]:
        a, b = self.alias(), self.alias()
        key = self.pick("id", "k", "t")
        on = f"{a}.{key} = {b}.{self.pick('id', 'k') if key != 't' else 'id::VARCHAR'}"
        on += self.pick("", f" AND {self.simple(wide(b))}", f" AND {a}.t <> {b}.t")
        self.budget = 0
        return f"big {a} {self.pick('', *OUTER)} JOIN big {b} ON {on}", wide(a) + wide(b)

    def query(self) -> Query:
        form = self.form("from", joins=20, many=1.5, commas=3, merging=4, large=0.3)
        conditions: list[str] = []
        star: list[str] = []
        if form == "commas":
            source, scope, conditions = self.commas(self.rng.choice([2, 3, 3, 4, 5]))
        elif form == "merging":
            source, scope, star = self.merging()
        elif form == "large":
            source, scope = self.large()
        elif form == "many":
            source, scope = self.joins(self.rng.randint(5, 8))
        else:
            source, scope = self.joins(self.rng.choice([1, 1, 2, 2, 3] if self.budget else [2, 3, 4]))
        # In a subquery, its own tables would hide the names of merged columns.
        qualified, scope = scope, scope + Scope(star * 2)
        if self.chance(0.25):
            conditions.append(self.simple(scope))
        if self.budget and self.chance(0.5):
            conditions.append(self.predicate(qualified))
        if conditions:
            source += " WHERE " + " AND ".join(conditions)

        values = [self.number(scope) for _ in range(self.rng.randint(1, 3))]
        result = self.form("result", rows=6, distinct=1.5, total=1, grouped=2)
        if form == "large" or result == "total":
            values = ["count(*)", self.aggregate(scope), f"sum({values[0]})"]
            values += [f"max({name}.t)" for name in scope.texts[:2]]
        elif result == "grouped":
            groups = list(dict.fromkeys(self.column(scope) for _ in values))
            values = [*groups[: self.rng.randint(1, 3)], self.aggregate(scope)]
            source += f" GROUP BY {', '.join(groups)}"
            # DuckDB does not know a merged column for a group within a subquery.
            if self.budget and not star and self.chance(0.5):
                self.constructs.add("subquery in HAVING")
                source += f" HAVING {self.predicate(Scope(groups))}"
        else:
            if scope.whole and self.chance(0.3):
                values.append(f"{self.pick(*scope.whole)}.{self.pick(*OTHERS[:-1])}")
            while self.budget and len(values) < 6:
                self.constructs.add("subquery in the select list")
                values.append(self.scalar(qualified) if self.chance(0.4) else f"({self.test(qualified)})")
        items = ", ".join(f"{value} AS r{place}" for place, value in enumerate(values))
        if star and result in ("rows", "distinct") and self.chance(0.5):
            self.constructs.add("* over merged columns")
            items, values = either("*", ", ".join(star)), star

        # Ordering by every column leaves no tie that could show.
        places = self.rng.sample(range(1, len(values) + 1), len(values))
        order = ", ".join(
            f"{place} {self.pick('ASC', 'ASC', 'DESC')} NULLS {self.pick('FIRST', 'LAST', 'LAST')}" for place in places
        )
        end = {
            "unordered": "",
            "ordered": f" ORDER BY {order}",
            "limited": f" ORDER BY {order} LIMIT {self.rng.randint(1, 12)} OFFSET {self.rng.randrange(3)}",
        }[self.form("order", unordered=3, ordered=1, limited=1)]
        text = f"SELECT {'DISTINCT ' if result == 'distinct' else ''}{items} FROM {source}{end}"
        text = f"WITH {', '.join(self.ctes)} {text}" if self.ctes else text
        return Query(spell(text, 1), spell(text, 2), bool(end), self.constructs)
