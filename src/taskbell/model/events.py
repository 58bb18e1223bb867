"""Tasks and the events that change them.

Published events are stored as the JSON of these classes, so their tags and field names are part of
the storage format.
"""

from datetime import datetime
from typing import Any, Literal

import msgspec

from taskbell.model import kinds
from taskbell.model.states import TaskState


class _Value(
    msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, repr_omit_defaults=True
):
    #: Fields that the sender gave and A2A doesn't define.
    extra: dict[str, Any] = {}


class Part(_Value, frozen=True, kw_only=True):
    """One of `text`, `raw`, `url` or, with none of those, `data`."""

    text: str | None = None
    data: Any = None
    raw: bytes | None = None
    url: str | None = None
    filename: str | None = None
    media_type: str | None = None
    metadata: dict[str, Any] = {}


def _text_of(parts: tuple[Part, ...]) -> str:
    return "".join(part.text for part in parts if part.text)


class Message(_Value, frozen=True, kw_only=True, tag="message", tag_field="is"):
    parts: tuple[Part, ...] = ()
    role: Literal["user", "agent"] = "agent"
    message_id: str = ""
    task_id: str | None = None
    context_id: str | None = None
    reference_task_ids: tuple[str, ...] = ()
    extensions: tuple[str, ...] = ()
    metadata: dict[str, Any] = {}

    @property
    def kind(self) -> str:
        return kinds.MESSAGE

    @property
    def text(self) -> str:
        return _text_of(self.parts)


class Artifact(_Value, frozen=True, kw_only=True):
    artifact_id: str = ""
    parts: tuple[Part, ...] = ()
    name: str | None = None
    description: str | None = None
    extensions: tuple[str, ...] = ()
    metadata: dict[str, Any] = {}

    @property
    def text(self) -> str:
        return _text_of(self.parts)


class TaskStatus(_Value, frozen=True, kw_only=True):
    #: None when the sender named no state.
    state: TaskState | None = None
    message: Message | None = None
    timestamp: datetime | None = None


class Task(_Value, frozen=True, kw_only=True, tag="task", tag_field="is"):
    """A task as it stands. As an event, a snapshot of it."""

    id: str
    status: TaskStatus = msgspec.field(default_factory=TaskStatus)
    context_id: str | None = None
    artifacts: tuple[Artifact, ...] = ()
    history: tuple[Message, ...] = ()
    metadata: dict[str, Any] = {}

    @property
    def task_id(self) -> str:
        return self.id

    @property
    def kind(self) -> str:
        return kinds.kind_of_state(self.status.state)

    @property
    def state(self) -> TaskState:
        return self.status.state or TaskState.UNKNOWN


class StatusUpdate(_Value, frozen=True, kw_only=True, tag="status", tag_field="is"):
    task_id: str
    status: TaskStatus
    context_id: str | None = None
    metadata: dict[str, Any] = {}

    @property
    def kind(self) -> str:
        return kinds.kind_of_state(self.status.state)


class ArtifactUpdate(_Value, frozen=True, kw_only=True, tag="artifact", tag_field="is"):
    task_id: str
    artifact: Artifact
    append: bool = False
    last_chunk: bool = False
    context_id: str | None = None
    metadata: dict[str, Any] = {}

    @property
    def kind(self) -> str:
        return kinds.ARTIFACT


class NamedEvent(_Value, frozen=True, kw_only=True, tag="named", tag_field="is"):
    """Anything that is not a change to a task. `id` and `time` are its origin's, if it has them."""

    type: str
    data: Any = None
    task_id: str | None = None
    id: str | None = None
    time: str | None = None

    @property
    def kind(self) -> str:
        return self.type


Event = Task | StatusUpdate | ArtifactUpdate | Message | NamedEvent


def status_of(event: Event) -> TaskStatus | None:
    return event.status if isinstance(event, Task | StatusUpdate) else None


def state_of(event: Event) -> TaskState | None:
    status = status_of(event)
    return status.state if status else None


def is_chunk(event: Event) -> bool:
    return isinstance(event, ArtifactUpdate) and event.append
