"""What was acknowledged and what arrived. It is kept outside every process that gets broken."""

import re
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

_LABEL = re.compile(rb"(task-\d+)#(\d+)")
#: Longer than a breaker's longest pause.
_STALLED_AFTER = 120.0


class RunError(Exception):
    """The run can't go on, so there is no verdict."""


class Label(NamedTuple):
    """An event's task and its place there. It travels as the event's text."""

    task: str
    number: int

    def __str__(self) -> str:
        return f"{self.task}#{self.number}"

    @classmethod
    def inside(cls, body: bytes) -> Self:
        if found := _LABEL.search(body):
            return cls(found[1].decode(), int(found[2]))
        raise RunError(f"something arrived that was never published: {body[:200]!r}")


@dataclass(frozen=True)
class Verdict:
    acknowledged: int
    lost: list[Label]
    out_of_order: list[Label]
    twice: list[Label]
    #: Every send of an event but its first.
    repeated_sends: int
    #: Those of them that came after the event had been answered with 2xx.
    repeated_after_success: int

    @property
    def passed(self) -> bool:
        return not (self.lost or self.out_of_order or self.twice)


class Ledger:
    def __init__(self) -> None:
        self.acknowledged: list[Label] = []
        #: In the order in which they were first seen.
        self.sends: Counter[Label] = Counter()
        self._succeeded: set[Label] = set()
        self._repeated_after_success = 0
        self._moved_at = time.monotonic()

    def acknowledge(self, labels: Iterable[Label]) -> None:
        self.acknowledged += labels
        self._moved_at = time.monotonic()

    def see(self, label: Label) -> None:
        self.sends[label] += 1
        self._repeated_after_success += label in self._succeeded

    def succeed(self, label: Label) -> None:
        if label not in self._succeeded:
            self._succeeded.add(label)
            self._moved_at = time.monotonic()

    @property
    def unsent(self) -> int:
        return len(self.acknowledged) - len(self.sends)

    @property
    def is_stalled(self) -> bool:
        return time.monotonic() - self._moved_at > _STALLED_AFTER

    def judge(self, inbox: list[Label]) -> Verdict:
        """`inbox` is what the receivers have stored, oldest first."""
        stored = Counter(inbox)
        return Verdict(
            acknowledged=len(self.acknowledged),
            lost=[label for label in self.acknowledged if label not in stored],
            out_of_order=sorted({*_overtaken(self.sends), *_overtaken(stored)}),
            twice=[label for label, times in stored.items() if times > 1],
            repeated_sends=self.sends.total() - len(self.sends),
            repeated_after_success=self._repeated_after_success,
        )


def _overtaken(first_seen: Iterable[Label]) -> Iterable[Label]:
    furthest: dict[str, int] = {}
    for label in first_seen:
        if label.number < furthest.get(label.task, 0):
            yield label
        else:
            furthest[label.task] = label.number
