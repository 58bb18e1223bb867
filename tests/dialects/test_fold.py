"""Events, folded into their task."""

import pytest

from taskbell import dialects
from taskbell.model.fold import TaskFold
from tests.support.events import chunk, status, story


def fold_of(*bodies):
    fold = TaskFold("t")
    for body in bodies:
        fold.apply(dialects.decode(body)[1])
    return fold


def snapshot(state, text=None, **fields):
    artifacts = [{"artifactId": "report", "parts": [{"text": text}]}] if text else []
    return {"task": {"id": "t", "status": {"state": state}, "artifacts": artifacts, **fields}}


def said(message_id):
    return {"messageId": message_id, "taskId": "t", "parts": [{"text": message_id}]}


def at(second, state):
    timestamp = f"2026-01-01T00:00:{second:02}Z"
    return {"statusUpdate": {"taskId": "t", "status": {"state": state, "timestamp": timestamp}}}


def test_chunks_add_up_and_a_new_artifact_replaces():
    assert fold_of(*story("t")).task.artifacts[0].text == "one two three"
    assert fold_of(chunk("t", "a"), chunk("t", "b", append=False)).task.artifacts[0].text == "b"


def test_a_chunk_with_no_id_continues_the_latest_artifact():
    def anonymous(text, append):
        return {"taskId": "t", "artifact": {"parts": [{"text": text}]}, "append": append}

    task = fold_of(anonymous("a", False), anonymous("b", False), anonymous("c", True)).task
    assert [artifact.text for artifact in task.artifacts] == ["a", "bc"]
    assert task.state == "working"


@pytest.mark.parametrize("ending", ["completed", "failed", "canceled", "rejected"])
@pytest.mark.parametrize("late", [status("t"), snapshot("working"), status("t", "failed")])
def test_an_ended_task_stays_ended(ending, late):
    assert fold_of(status("t", ending), late).task.state == ending


def test_a_late_chunk_counts_unless_the_whole_ended_task_was_seen():
    early, late = chunk("t", "a"), chunk("t", "b")
    ended = status("t", "completed")

    assert fold_of(early, ended, late).task.artifacts[0].text == "ab"
    assert fold_of(early, snapshot("completed", "ab"), late).task.artifacts[0].text == "ab"
    assert fold_of(early, ended, snapshot("completed", "abc")).task.artifacts[0].text == "abc"


def test_only_a_newer_status_resumes_an_interrupted_task():
    assert fold_of(at(5, "input-required"), at(4, "working")).task.state == "input-required"
    assert fold_of(at(5, "input-required"), at(6, "working")).task.state == "working"


def test_history_holds_each_message_once_and_outlives_a_trimmed_snapshot():
    task = fold_of(
        {"message": said("a")},
        {"message": said("a")},
        status("t", text="b"),
        status("t"),
        snapshot("working", history=[said("c")]),
    ).task
    assert [message.text for message in task.history] == ["a", "b", "c"]


def test_a_task_taken_for_later_is_not_changed_by_what_follows():
    fold = fold_of(chunk("t", "a"), {"message": said("a")})
    then, later = fold.task, fold.task_for_later()
    for body in (chunk("t", "b"), {"message": said("b")}, status("t", "completed")):
        fold.apply(dialects.decode(body)[1])

    assert later() == then != fold.task
