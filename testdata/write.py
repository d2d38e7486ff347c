"""Writes the made-up sample tables beside this file. Needs pyarrow."""

import random
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

START = datetime.fromisoformat("2025-01-01T00:00:00")


def write(name: str, columns: dict[str, object]) -> None:
    pq.write_table(pa.table(columns), Path(__file__).with_name(f"{name}.parquet"), row_group_size=500)


def main() -> None:
    rng = random.Random(1)
    customers, orders = range(1, 201), range(1, 2001)
    write(
        "customers",
        {
            "id": list(customers),
            "name": [f"customer-{number:03}" for number in customers],
            "country": [rng.choice(["BR", "DE", "IN", "JP", "KE"]) for _ in customers],
        },
    )
    write(
        "orders",
        {
            "id": list(orders),
            "customer_id": [rng.randint(1, 190) for _ in orders],
            "placed": [START + timedelta(minutes=rng.randrange(525_600)) for _ in orders],
            "total": pa.array([Decimal(rng.randint(100, 50_000)) / 100 for _ in orders], pa.decimal128(9, 2)),
        },
    )


if __name__ == "__main__":
    main()
