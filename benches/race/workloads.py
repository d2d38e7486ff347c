"""The queries of the race. With `-spill` added to its name, a workload runs in 128 MiB, and with
`-frames`, on tables that are in memory already.
"""

from dataclasses import dataclass, field

PAIRS = "SELECT r.v AS a, s.v AS b FROM r JOIN s ON "
EQUAL = PAIRS + "r.k = s.k"
JOINED = " FROM r JOIN s ON r.k = s.k"
ORDERS = (
    "SELECT o_custkey, o_orderdate, l_partkey, l_extendedprice FROM orders JOIN lineitem ON o_orderkey = l_orderkey"
)
# DataFusion would run these joins by testing every pair of rows, which takes hours, or has no syntax for them.
DATAFUSION = ("datafusion", "datafusion-smj", "stock")


@dataclass(frozen=True)
class Workload:
    data: str
    sql: str
    # The engines that do not take part.
    absent: tuple[str, ...] = ()
    # The query as an engine needs it, where that differs.
    spellings: dict[str, str] = field(default_factory=dict)
    # The scans that the query cannot do without. By default they read all of `r` and `s`.
    scans: tuple[str, ...] = ("SELECT * FROM r", "SELECT * FROM s")


WORKLOADS = {
    "uniform": Workload("uniform", EQUAL),
    "dense": Workload("dense", EQUAL),
    "strings": Workload("strings", EQUAL),
    "skew": Workload("skew", EQUAL),
    "full": Workload("uniform", EQUAL.replace("JOIN", "FULL JOIN")),
    "limit": Workload("uniform", EQUAL + " LIMIT 1000", scans=()),
    "sum": Workload("uniform", "SELECT count(*) AS n, sum(r.v) AS a, sum(s.v) AS b" + JOINED),
    "group": Workload("uniform", "SELECT r.v % 1000 AS g, sum(s.v) AS b" + JOINED + " GROUP BY 1"),
    "fk": Workload(
        "tpch",
        ORDERS,
        scans=(
            "SELECT o_orderkey, o_custkey, o_orderdate FROM orders",
            "SELECT l_orderkey, l_partkey, l_extendedprice FROM lineitem",
        ),
    ),
    "wide": Workload("wide", "SELECT * FROM r JOIN s ON r_k = s_k"),
    "selective": Workload("selective", EQUAL),
    "composite": Workload("composite", PAIRS + "r.u = s.u AND r.d = s.d AND r.g = s.g"),
    "ordered": Workload("ordered", EQUAL),
    "duplicates": Workload("duplicates", EQUAL),
    "count-duplicates": Workload(
        "duplicates", "SELECT count(*) AS n" + JOINED, scans=("SELECT k FROM r", "SELECT k FROM s")
    ),
    "chain": Workload(
        "chain",
        "SELECT r.v AS a, t.v AS b FROM r JOIN s ON r.k = s.k JOIN t ON s.j = t.k",
        scans=("SELECT * FROM r", "SELECT k, j FROM s", "SELECT * FROM t"),
    ),
    "band": Workload("band", PAIRS + "s.k BETWEEN r.k - 1000 AND r.k + 1000", DATAFUSION),
    "overlap": Workload("overlap", PAIRS + "r.lo < s.hi AND s.lo < r.hi", DATAFUSION),
    "blocks": Workload("blocks", PAIRS + "s.k BETWEEN r.lo AND r.hi", DATAFUSION),
    "window": Workload("events", EQUAL + " AND s.t >= r.t AND s.t < r.t + INTERVAL '60 seconds'", DATAFUSION),
    "asof": Workload(
        "events",
        "SELECT r.v AS a, s.v AS b FROM s ASOF LEFT JOIN r ON s.k = r.k AND s.t >= r.t",
        DATAFUSION,
        {"polars": "join_asof"},
    ),
    "either": Workload(
        "contacts",
        EQUAL + " OR r.j = s.j",
        (*DATAFUSION, "polars"),
        {"duckdb": f"{EQUAL} UNION ALL {PAIRS}r.j = s.j AND r.k <> s.k"},
    ),
}
