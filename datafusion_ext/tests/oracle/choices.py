"""What every writer of queries needs: seeded choices, and text that differs between the dialects."""

import random
import re

from tables import SMALL

COMPARISONS = ["<", "<=", ">", ">=", "<>", "="]


def either(ours: str, duckdb: str) -> str:
    """Text that differs between the dialects."""
    return f"\x01{ours}\x02{duckdb}\x03"


def spell(text: str, dialect: int) -> str:
    innermost = re.compile("\x01([^\x01-\x03]*)\x02([^\x01-\x03]*)\x03")
    while "\x01" in text:
        text = innermost.sub(lambda match: match[dialect], text)
    return text


class Chooser:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.constructs: set[str] = set()

    def pick(self, *choices: str) -> str:
        return self.rng.choice(choices)

    def form(self, kind: str, **weights: float) -> str:
        """Picks one form of a construct, and notes that the query has it."""
        [name] = self.rng.choices(list(weights), list(weights.values()))
        self.constructs.add(f"{kind}: {name}")
        return name

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def table(self) -> str:
        return self.rng.choices(list(SMALL), [rows + 1 for rows in SMALL.values()])[0]
