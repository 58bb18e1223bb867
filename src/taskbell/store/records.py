"""What the doors and the dispatcher hand to the store, and get back."""

import hashlib
import os
from typing import Literal, NamedTuple, Protocol

import msgspec

from taskbell.model.kinds import KindFilter

DeliveryState = Literal["pending", "delivered", "dead", "discarded"]
TargetState = Literal["active", "gone", "removed"]

#: How long a lane stays a worker's without being renewed.
LEASE_SECONDS = 10.0
#: A lane holds this many deliveries in memory, and of their bodies only the small ones.
WINDOW = 64
SMALL_BODY = 8192

_UID_LENGTH = 24


def new_uid() -> str:
    return os.urandom(_UID_LENGTH // 2).hex()


def new_token() -> int:
    """A fencing token. Not from `random`, which an application may seed alike on every node."""
    return int.from_bytes(os.urandom(7))


def fingerprint(*parts: str | bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else part.encode(errors="surrogatepass")
        digest.update(b"%d:%b" % (len(data), data))
    return digest.digest()[:16]


def event_id(uid: str) -> str:
    return f"evt_{uid}"


def delivery_id(uid: str, row_id: int) -> str:
    """The row finds it; the random part keeps it unique across databases and restores."""
    return f"dlv_{uid}{row_id:x}"


def delivery_row_id(public_id: str) -> int | None:
    digits = public_id.removeprefix("dlv_")[_UID_LENGTH:]
    return (
        int(digits, 16) if 0 < len(digits) < 16 and not digits.strip("0123456789abcdef") else None
    )


class StreamKey(NamedTuple):
    #: Empty for what we publish.
    trigger_id: str = ""
    #: Empty for named events that belong to no task.
    task_id: str = ""
    #: Tells apart streams that agree in the other two: repositories, calls.
    topic: str = ""


class Dedupe(msgspec.Struct, frozen=True, omit_defaults=True):
    """How to tell that an event has been seen before. All but `digest` are keys."""

    digest: bytes
    expires_at: float
    #: The sender's own ids. Seen before, they make a duplicate.
    ids: tuple[bytes, ...] = ()
    #: The same, but remembered from a duplicate too, so that it can't be replayed in its turn.
    prints: tuple[bytes, ...] = ()
    #: Seen before with the same digest it makes a duplicate; with another, a conflict.
    once: bytes | None = None
    #: A duplicate if it has the digest of its stream's previous event.
    unless_repeat: bool = False

    @property
    def keys(self) -> tuple[bytes, ...]:
        return (*self.ids, *self.prints, self.once) if self.once else self.ids + self.prints


class Entry(msgspec.Struct, kw_only=True, omit_defaults=True):
    """An event on its way into a stream."""

    stream: StreamKey
    uid: str
    kind: str
    state: str | None
    dialect: str
    body: bytes
    accepted_at: float
    sender: str | None = None
    traceparent: str | None = None
    dedupe: Dedupe | None = None
    #: False records it without deliveries.
    delivers: bool = True
    #: If any are given, it is stored only when some target accepts one of these kinds.
    only_if_wanted: tuple[str, ...] = ()
    #: A destination that it must not go to.
    not_to: str | None = None
    #: For the answer to a poll, the stream's length when we asked. A push since then outranks it,
    #: unless it brings the ending.
    polled_after: int | None = None
    #: What an interrupted task asks, as a digest.
    question: bytes | None = None


class Receipt(msgspec.Struct):
    status: Literal["accepted", "duplicate", "conflict", "unwanted"]
    #: For a duplicate, that of the original.
    uid: str


class StoredEvent(msgspec.Struct, gc=False):
    id: int
    position: int
    uid: str
    kind: str
    dialect: str
    sender: str | None
    traceparent: str | None
    accepted_at: float
    #: None if it was too large to fetch ahead. Empty for "the task as it stands".
    body: bytes | None


class Progress(msgspec.Struct, gc=False):
    """How a delivery has fared so far."""

    since: float
    attempts: int = 0
    failures: int = 0
    strikes: int = 0
    denied_at: float | None = None
    attempted_at: float | None = None


class Job(msgspec.Struct, gc=False):
    """A pending delivery."""

    id: int
    event: StoredEvent
    progress: Progress

    @property
    def public_id(self) -> str:
        return delivery_id(self.event.uid, self.id)


class NewTarget(msgspec.Struct, frozen=True):
    name: str
    destination: str
    kinds: KindFilter
    #: How long its deliveries may stay pending, if its retry policy has such a limit.
    patience: float | None
    sealed: bytes


class TargetRow(msgspec.Struct, frozen=True, gc=False):
    id: int
    name: str
    state: TargetState
    destination: str
    sealed: bytes


class Lease(msgspec.Struct):
    """A lane that is ours, with the front of its queue."""

    lane_id: int
    token: int
    stream_id: int
    stream: StreamKey
    target: TargetRow
    revision: int
    expires_at: float
    jobs: list[Job]


class Result(msgspec.Struct, gc=False):
    """What became of a job. `duration` is None if no attempt was made."""

    job: Job
    state: DeliveryState
    duration: float | None = None
    status: int | None = None
    reason: str | None = None
    answer: str | None = None


class Settlement(msgspec.Struct):
    lease: Lease
    results: list[Result]
    #: renew keeps the lease; refill also fetches what is pending, or frees a lane that has nothing;
    #: leave frees the lane until `due_at`.
    then: Literal["renew", "refill", "leave"]
    due_at: float = 0.0


class Standing(msgspec.Struct):
    """The store's answer to a settlement, if the lane is still ours."""

    #: The lane was changed from outside, so what we hold of it is out of date.
    stale: bool = False
    refilled: Lease | None = None


class Worker(Protocol):
    """The dispatcher of this process, as the store sees it."""

    def room_for(self, destination: str) -> int:
        """How many more lanes it would take at once. Called from any thread."""

    def take(self, lease: Lease) -> None: ...

    def offer(self, lane_id: int, after: int, jobs: list[Job]) -> None:
        """`jobs` now follow the delivery `after` in a lane that some worker holds."""

    def expect(self, destination: str, due_at: float) -> None: ...

    def reconsider(self) -> None:
        """Lanes were changed by something other than an append."""
