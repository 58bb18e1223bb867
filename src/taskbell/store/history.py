"""Lists of what was received and what was delivered, a page at a time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from taskbell.store import statements
from taskbell.store.context import Context
from taskbell.store.database import Row, Transaction
from taskbell.store.records import DeliveryState, StoredEvent, TargetState, delivery_id
from taskbell.store.statements import Statement
from taskbell.text import storable

SQL = statements.load("history")

_EVENTS_OF_TASK = (
    "(SELECT te.id FROM taskbell_streams ts JOIN taskbell_events te ON te.stream_id = ts.id"
    " WHERE ts.task_id = {})"
)


@dataclass(frozen=True)
class Page:
    limit: int = 100
    #: The row id at which the previous page ended.
    after: int | None = None
    newest_first: bool = False


@dataclass(frozen=True)
class DeliveryFilter:
    state: DeliveryState | None = None
    task_id: str | None = None
    #: A destination, or the id of an endpoint, a trigger or a push config.
    destination: str | None = None
    kind: str | None = None
    since: float | None = None
    until: float | None = None
    row_ids: Sequence[int] | None = None


class DeliveryRow(NamedTuple):
    id: int
    uid: str
    state: DeliveryState
    kind: str
    task_id: str
    trigger_id: str
    target: str
    destination: str
    accepted_at: float
    attempts: int
    attempted_at: float | None
    duration: float | None
    status: int | None
    reason: str | None
    answer: str | None
    #: When its lane is next tried.
    due_at: float | None
    lane_id: int
    target_id: int
    target_state: TargetState

    @property
    def public_id(self) -> str:
        return delivery_id(self.uid, self.id)


class AttemptRow(NamedTuple):
    number: int
    attempted_at: float
    duration: float
    status: int | None
    reason: str | None
    answer: str | None


class ReceivedRow(NamedTuple):
    trigger_id: str
    task_id: str
    event: StoredEvent


class History:
    def __init__(self, context: Context) -> None:
        self._db = context.db

    async def deliveries(self, where: DeliveryFilter, page: Page) -> list[DeliveryRow]:
        return await self._db.read(lambda tx: find_deliveries(tx, where, page))

    async def attempts(self, deliveries: Sequence[DeliveryRow]) -> dict[int, list[AttemptRow]]:
        """Every attempt of each, by the delivery's row id."""
        found: dict[int, list[AttemptRow]] = defaultdict(list)
        for row in await self._db.query(SQL["attempts"], batch=[(d.id,) for d in deliveries]):
            found[row[0]].append(AttemptRow(*row[1:]))
        for d in deliveries:
            last_failure = found[d.id][-1].number if found[d.id] else 0
            if d.attempts > last_failure and d.attempted_at and d.duration is not None:
                success = AttemptRow(
                    d.attempts, d.attempted_at, d.duration, d.status, None, d.answer
                )
                found[d.id].append(success)
        return found

    async def received(
        self, trigger_id: str | None, task_id: str | None, page: Page
    ) -> list[ReceivedRow]:
        return await self._db.read(lambda tx: _find_received(tx, trigger_id, task_id, page))


async def _find_received(
    tx: Transaction, trigger_id: str | None, task_id: str | None, page: Page
) -> list[ReceivedRow]:
    query = _Query(SQL["received"], narrow=task_id is not None)
    query.where(f"e.id IN {_EVENTS_OF_TASK}", task_id)
    query.where_indexed("e.trigger_id", trigger_id)
    query.conditions.append("e.trigger_id || '' <> ''" if query.narrow else "e.trigger_id <> ''")
    rows = await query.run(tx, "e.id", page)
    return [ReceivedRow(row[0], row[1], StoredEvent(*row[2:])) for row in rows]


async def find_deliveries(tx: Transaction, where: DeliveryFilter, page: Page) -> list[DeliveryRow]:
    query = _Query(SQL["deliveries"], narrow=where.task_id is not None or where.row_ids is not None)
    if where.row_ids is not None:
        query.conditions.append(f"d.id IN ({', '.join(map(query.mark, where.row_ids or [0]))})")
    query.where(f"d.event_id IN {_EVENTS_OF_TASK}", where.task_id)
    query.where_indexed("d.state", where.state)
    query.where("{} IN (l.destination, t.name)", where.destination)
    query.where("e.kind = {}", where.kind)
    query.where("e.accepted_at >= {}", where.since)
    query.where("e.accepted_at < {}", where.until)
    return [DeliveryRow(*row) for row in await query.run(tx, "d.id", page)]


class _Query:
    """Adds conditions to a statement. Values only ever travel as parameters.

    A `narrow` query names a few rows. Its other conditions are written as expressions, so that no
    planner is tempted to walk an index of the whole table for them.
    """

    def __init__(self, base: Statement, *, narrow: bool) -> None:
        self._base = base
        self._values: list[object] = []
        self.narrow = narrow
        self.conditions: list[str] = ["TRUE"]

    def mark(self, value: object) -> str:
        self._values.append(storable(value) if isinstance(value, str) else value)
        return f"${len(self._values)}"

    def where(self, condition: str, value: object) -> None:
        if value is not None:
            self.conditions.append(condition.format(self.mark(value)))

    def where_indexed(self, column: str, value: str | None) -> None:
        """For a column that leads an index with the id."""
        self.where(f"{column} || '' = {{}}" if self.narrow else f"{column} = {{}}", value)

    async def run(self, tx: Transaction, id_column: str, page: Page) -> list[Row]:
        if self.narrow:
            id_column += " + 0"
        await tx.run(SQL["plan_each_time"])
        self.where(f"{id_column} {'<' if page.newest_first else '>'} {{}}", page.after)
        direction = "DESC" if page.newest_first else "ASC"
        text = (
            f"{self._base.text}\nWHERE {' AND '.join(self.conditions)}"
            f" ORDER BY {id_column} {direction} LIMIT {self.mark(page.limit)}"
        )
        return await tx.run(Statement(text), *self._values)
