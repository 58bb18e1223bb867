"""Counts, the health of destinations and refused requests: what metrics and the dashboard show."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

from taskbell.store import statements
from taskbell.store.context import Context
from taskbell.store.database import Transaction
from taskbell.store.repairs import SQL as REPAIRS

SQL = statements.load("stats")

TOTALS = 0  # In place of a minute.
REFUSALS_KEPT = 200  # For each trigger, so that a flood on one doesn't hide another's.


class Count(NamedTuple):
    minute: int
    name: str
    label: str
    value: float


@dataclass(slots=True)
class Health:
    """What one process has seen of a destination since it last reported."""

    delivered: int = 0
    failed: int = 0
    delivered_at: float = 0.0
    failed_at: float = 0.0
    last_reason: str | None = None
    breaker_until: float | None = None


class DestinationRow(NamedTuple):
    name: str
    paused: bool
    delivered: int
    failed: int
    #: 0 for never.
    delivered_at: float
    failed_at: float
    last_reason: str | None
    #: Set while the breaker is open: when it lets the next probe through.
    breaker_until: float | None
    pending: int


class Refusal(NamedTuple):
    trigger_id: str
    refused_at: float
    code: str
    reason: str
    peer: str | None


class Stats:
    def __init__(self, context: Context) -> None:
        self._db = context.db
        self._clock = context.clock

    async def add(
        self,
        counts: Mapping[tuple[str, str], float],
        health: Mapping[str, Health],
        refusals: Sequence[Refusal],
    ) -> None:
        now = self._clock.now()
        minutes = (TOTALS, int(now // 60))
        count_rows = [(m, *key, float(n)) for m in minutes for key, n in sorted(counts.items())]
        health_rows = [(name, *astuple(health[name])) for name in sorted(health)]

        async def work(tx: Transaction) -> None:
            await tx.run(SQL["add_counts"], batch=count_rows)
            await tx.run(SQL["add_health"], now, batch=health_rows)
            if refusals:
                numbered = zip(await tx.new_ids(len(refusals)), refusals, strict=True)
                await tx.run(SQL["add_refusals"], batch=[(n, *refusal) for n, refusal in numbered])
                for trigger_id in sorted({refusal.trigger_id for refusal in refusals}):
                    await tx.run(SQL["trim_refusals"], trigger_id, REFUSALS_KEPT)

        await self._db.write(work)

    async def sample_backlog(self) -> None:
        """Records this minute's backlog for the charts. A minute with no record had none."""
        if backlog := await self.backlog():
            minute = int(self._clock.now() // 60)
            await self._db.change(SQL["set_gauge"], minute, "backlog", float(backlog))

    async def counts(self, first_minute: int = TOTALS, last_minute: int = TOTALS) -> list[Count]:
        return [
            Count(*row) for row in await self._db.query(SQL["counts"], first_minute, last_minute)
        ]

    async def refusals(self) -> list[tuple[int, Refusal]]:
        return [(row[0], Refusal(*row[1:])) for row in await self._db.query(SQL["refusals"])]

    async def backlog(self) -> int:
        return int((await self._db.query(SQL["backlog"]))[0][0])

    async def oldest_pending(self) -> float | None:
        rows = await self._db.query(REPAIRS["oldest_pending"])
        return rows[0][0] if rows else None

    async def dead_letters(self, at_most: int) -> int:
        return int((await self._db.query(SQL["count_dead"], at_most))[0][0])

    async def destinations(self, limit: int, count_at_most: int) -> list[DestinationRow]:
        rows = await self._db.query(SQL["destinations"], limit, count_at_most)
        return [DestinationRow(row[0], bool(row[1]), *row[2:]) for row in rows]
