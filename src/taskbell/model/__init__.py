"""What Taskbell talks about, free of any wire format, store or network."""

from taskbell.model.events import (
    Artifact,
    ArtifactUpdate,
    Event,
    Message,
    NamedEvent,
    Part,
    StatusUpdate,
    Task,
    TaskStatus,
)
from taskbell.model.states import TaskState

__all__ = [
    "Artifact",
    "ArtifactUpdate",
    "Event",
    "Message",
    "NamedEvent",
    "Part",
    "StatusUpdate",
    "Task",
    "TaskState",
    "TaskStatus",
]
