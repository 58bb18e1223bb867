"""What an operator reads and repairs. The API, the dashboard and the commands all come here."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from taskbell.delivery.folds import assemble, event_of
from taskbell.delivery.notification import Notification
from taskbell.errors import InputError, NotFoundError
from taskbell.jsontext import Json
from taskbell.model import Task
from taskbell.model.times import write_time
from taskbell.store import Store
from taskbell.store.history import AttemptRow, DeliveryFilter, DeliveryRow, Page
from taskbell.store.records import delivery_row_id, event_id
from taskbell.text import quoted, storable

LARGEST_PAGE = 1000

_BATCH = 500
#: An inbox page ends early once its bodies come to this.
_PAGE_BYTES = 16 * 2**20


class Listing(NamedTuple):
    items: list[Json]
    #: The cursor of the next page, if there is one.
    next: str | None


class Step(NamedTuple):
    """The progress of a repair so far."""

    changed: int
    #: Matched but left alone, such as the dead letters of an endpoint that has been removed.
    skipped: int


def page_of(limit: int = 100, cursor: str | None = None, *, newest_first: bool = False) -> Page:
    if not 1 <= limit <= LARGEST_PAGE:
        raise InputError(f"limit must be between 1 and {LARGEST_PAGE}")
    if cursor and not (cursor.isascii() and cursor.isdecimal() and len(cursor) < 19):
        raise InputError('cursor must be the "next" of the page before')
    return Page(limit, int(cursor) if cursor else None, newest_first)


class Operations:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def task(self, task_id: str, trigger_id: str = "") -> Task:
        """What was published, or else what `trigger_id` received, assembled."""
        streams = await self._store.events.streams_of(storable(task_id)) if task_id else []
        stream = next((s for s in streams if s.key.trigger_id == trigger_id and s.length), None)
        if stream is None:
            where = f"received by {quoted(trigger_id)}" if trigger_id else "published"
            raise NotFoundError(f"no event of the task {quoted(task_id)} has been {where}")
        return await assemble(self._store.events, stream.id, task_id, stream.length)

    async def deliveries(self, where: DeliveryFilter, page: Page) -> Listing:
        rows = await self._store.history.deliveries(where, replace(page, limit=page.limit + 1))
        shown = rows[: page.limit]
        return Listing(
            list(map(describe, shown)), str(shown[-1].id) if rows[page.limit :] else None
        )

    async def delivery(self, delivery_id: str) -> Json:
        [row] = await self._find([delivery_id])
        attempts = (await self._store.history.attempts([row]))[row.id]
        return describe(row) | {"attempts": list(map(describe_attempt, attempts))}

    async def only(self, delivery_ids: Sequence[str], where: DeliveryFilter) -> DeliveryFilter:
        """Narrows a filter to these deliveries. Raises NotFoundError for one that is unknown."""
        return replace(where, row_ids=[row.id for row in await self._find(delivery_ids)])

    async def inbox(self, trigger_id: str | None, task_id: str | None, page: Page) -> Listing:
        one_more = replace(page, limit=page.limit + 1)
        rows = await self._store.history.received(trigger_id, task_id, one_more)
        items, size, last = [], 0, None
        for trigger, _, stored in rows[: page.limit]:
            if size > _PAGE_BYTES:
                break
            stored.body, last = await self._store.events.body_of(stored), stored
            size += len(stored.body)
            if event := event_of(stored):  # Unless it has just been pruned.
                about = {"trigger": trigger, "dialect": stored.dialect}
                about["received_at"] = write_time(stored.accepted_at)
                items.append(Notification(stored, event, None).provider_payload | about)
        return Listing(items, str(last.id) if last and last is not rows[-1].event else None)

    def replay(self, where: DeliveryFilter) -> AsyncIterator[Step]:
        """Dead letters, unless the filter names a state. They keep their ids and their order."""
        return self._in_batches(
            replace(where, state=where.state or "dead"), self._store.repairs.replay
        )

    def discard(self, where: DeliveryFilter) -> AsyncIterator[Step]:
        """Dead letters, unless the filter names a state or the very deliveries."""
        state = where.state or (None if where.row_ids else "dead")
        return self._in_batches(replace(where, state=state), self._store.repairs.discard)

    def retry_now(self, where: DeliveryFilter) -> AsyncIterator[Step]:
        return self._in_batches(replace(where, state="pending"), self._store.repairs.retry_now)

    async def set_paused(self, destination: str, paused: bool) -> list[str]:
        """Takes a destination, or an endpoint's or a trigger's id. Returns the destinations."""
        if found := await self._store.repairs.set_paused(storable(destination), paused):
            return found
        raise NotFoundError(f"there is no destination {quoted(destination)}; list the destinations")

    async def _find(self, delivery_ids: Sequence[str]) -> list[DeliveryRow]:
        if len(delivery_ids) > LARGEST_PAGE:
            raise InputError(f"at most {LARGEST_PAGE} ids can be given at once; use a filter")
        row_ids = [row_id for row_id in map(delivery_row_id, delivery_ids) if row_id]
        rows = await self._store.history.deliveries(
            DeliveryFilter(row_ids=row_ids), Page(LARGEST_PAGE)
        )
        found = {row.public_id: row for row in rows}
        if unknown := [wanted for wanted in delivery_ids if wanted not in found]:
            raise NotFoundError(
                f"there is no delivery {quoted(unknown[0])}; it may have been pruned"
            )
        return [found[wanted] for wanted in delivery_ids]

    async def _in_batches(
        self, where: DeliveryFilter, repair: Callable[[list[DeliveryRow]], Awaitable[int]]
    ) -> AsyncIterator[Step]:
        changed = matched = 0
        page = Page(_BATCH)
        while rows := await self._store.history.deliveries(where, page):
            changed += await repair(rows)
            matched += len(rows)
            page = Page(_BATCH, rows[-1].id)
            yield Step(changed, matched - changed)


async def finish(steps: AsyncIterator[Step]) -> Step:
    last = Step(0, 0)
    async for step in steps:
        last = step
    return last


def describe(row: DeliveryRow) -> Json:
    return {
        "id": row.public_id,
        "state": row.state,
        "kind": row.kind,
        "task_id": row.task_id or None,
        "event_id": event_id(row.uid),
        "trigger": row.trigger_id or None,
        "target": row.target,
        "destination": row.destination,
        "accepted_at": write_time(row.accepted_at),
        "attempt_count": row.attempts,
        "last_attempt_at": row.attempted_at and write_time(row.attempted_at),
        "next_attempt_at": row.due_at and write_time(row.due_at),
        "status": row.status,
        "reason": row.reason,
    }


def describe_attempt(attempt: AttemptRow) -> Json:
    return attempt._asdict() | {"attempted_at": write_time(attempt.attempted_at)}
