"""A real a2a-sdk agent with DurablePush, called by the SDK's own client."""

import asyncio
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from a2a.client import ClientConfig, create_client
from a2a.helpers import new_text_message
from a2a.server.context import ServerCallContext
from a2a.server.tasks import InMemoryTaskStore
from a2a.types import a2a_pb2 as pb
from a2a.utils.errors import A2AError

from taskbell import StoreUnavailableError
from taskbell.bell import engine_of
from taskbell.sdk import DurablePush
from taskbell.testing import RecordingReceiver, drain
from tests.support.agent import Scripted, message_0_3, message_1_0, rpc, sdk_agent
from tests.support.history import deliveries
from tests.support.servers import serving
from tests.support.waiting import eventually

MODES = {"blocking": {}, "non-blocking": {"polling": True}, "streaming": {"streaming": True}}


@pytest.fixture
async def agent(bell, stack):
    # One owner for all tasks, so that two users can both register on one.
    push, executor = DurablePush(bell, InMemoryTaskStore(lambda _: "everyone")), Scripted()
    options = {"push_config_store": push.config_store, "push_sender": push.sender}
    url = await stack.enter_async_context(sdk_agent(executor, push.task_store, **options))
    http = await stack.enter_async_context(httpx.AsyncClient(trust_env=False))

    async def client(mode="non-blocking"):
        return await create_client(
            url, ClientConfig(httpx_client=http, **{"streaming": False} | MODES[mode])
        )

    async def call(method, params, **headers):
        return await rpc(http, f"{url}/rpc", method, params, **headers)

    return SimpleNamespace(client=client, call=call, executor=executor, push=push)


@pytest.fixture
async def desk(new_bell, stack, tmp_path):
    """A receiving Taskbell. `seen` is what its handler was called with."""
    bell, seen = new_bell(db=tmp_path / "desk.db"), []
    bell.trigger("reports", verify={"token": "tok"})(seen.append)
    await stack.enter_async_context(bell)
    url = await stack.enter_async_context(serving(bell.inbox))

    async def reaches(state):
        return (await eventually(lambda: [n for n in seen if n.task_state == state]))[0].task

    config = pb.TaskPushNotificationConfig(url=f"{url}/hooks/reports", token="tok")
    return SimpleNamespace(config=config, seen=seen, reaches=reaches)


async def send(client, text, config=None):
    """The task's id, or None if the call failed before one was named."""
    request = pb.SendMessageRequest(message=new_text_message(text, role=pb.ROLE_USER))
    if config:
        request.configuration.task_push_notification_config.CopyFrom(config)
    task_id = None
    try:
        async for response in client.send_message(request):
            task_id = task_id or response.task.id
    except A2AError:
        assert text.startswith("raise")
    return task_id


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("order", "state"),
    [("complete", "completed"), ("fail", "failed"), ("ask", "input-required"), ("raise", "failed")],
)
async def test_the_handler_sees_the_task_whole(agent, desk, bell, mode, order, state):
    await send(await agent.client(mode), order, desk.config)
    task = await desk.reaches(state)
    await drain(bell)

    assert task.artifacts[0].text == "one two three"
    assert [n.task_state for n in desk.seen] == ["submitted", "working", None, None, None, state]


async def test_an_executor_that_raises_before_any_task_still_ends_it(agent, desk):
    await send(await agent.client(), "raise-early", desk.config)

    assert (await desk.reaches("failed")).state == "failed"


@pytest.mark.parametrize("order", ["hang", "ask"])
async def test_a_cancel_that_the_sdk_does_not_push_arrives(agent, desk, order):
    client = await agent.client()
    task_id = await send(client, order, desk.config)
    await eventually(lambda: len(desk.seen) >= 5)
    await client.cancel_task(pb.CancelTaskRequest(id=task_id))

    assert (await desk.reaches("canceled")).artifacts[0].text == "one two three"


@pytest.mark.parametrize("order", ["gate", "complete"])
async def test_a_separate_config_starts_from_a_snapshot(agent, desk, order):
    client = await agent.client("non-blocking" if order == "gate" else "blocking")
    desk.config.task_id = await send(client, order)
    stored = await client.create_task_push_notification_config(desk.config)
    agent.executor.gate.set()

    assert (await desk.reaches("completed")).artifacts[0].text == "one two three"
    assert stored.id == desk.config.task_id


@pytest.mark.on_both_stores
async def test_configs_that_join_a_running_task_miss_and_repeat_no_chunk(agent, bell, stack):
    receivers = [await stack.enter_async_context(RecordingReceiver()) for _ in range(8)]
    task_id = await send(await agent.client(), "chatter")
    for receiver in receivers:
        await agent.call(
            "CreateTaskPushNotificationConfig", {"taskId": task_id, "url": receiver.url}
        )
    await eventually(lambda: all(r.task(task_id).state == "completed" for r in receivers))

    whole = "".join(f"{n} " for n in range(60))
    assert [r.task(task_id).artifacts[0].text for r in receivers] == [whole] * 8


async def test_a_0_3_client_is_pushed_0_3(agent, bell, receiver):
    configuration = {"pushNotificationConfig": {"url": receiver.url}}
    await agent.call("message/send", {"message": message_0_3("go"), "configuration": configuration})
    await drain(bell)

    assert {request.json["kind"] for request in receiver.accepted} == {"task"}
    assert receiver.accepted[-1].json["status"]["state"] == "completed"


async def test_two_users_both_receive_and_neither_touches_the_others_config(agent, bell, receiver):
    task_id = await send(await agent.client(), "gate")
    key = {"taskId": task_id, "id": "same"}
    for user in ("ann", "bob"):
        config = key | {"url": f"{receiver.url}/{user}"}
        config["authentication"] = {"scheme": "Bearer", "credentials": f"{user}-secret"}
        await agent.call("CreateTaskPushNotificationConfig", config, **{"x-user": user})
    await agent.call("DeleteTaskPushNotificationConfig", key, **{"x-user": "eve"})
    hidden = await agent.call("GetTaskPushNotificationConfig", key, **{"x-user": "eve"})
    listed = await agent.call("ListTaskPushNotificationConfigs", key, **{"x-user": "ann"})
    agent.executor.gate.set()

    def endings():
        return [r for r in receiver.accepted if r.event.kind == "a2a.task.completed"]

    await eventually(lambda: len(endings()) == 2)
    assert {(r.path, r.headers["Authorization"]) for r in endings()} == {
        (f"/hook/{user}", f"Bearer {user}-secret") for user in ("ann", "bob")
    }
    assert hidden["error"]["code"] == -32001
    [own] = listed["result"]["configs"]
    assert (own["url"][-3:], own["authentication"]["credentials"]) == ("ann", "***")


async def test_a_refused_config_is_invalid_params(agent):
    configuration = {"taskPushNotificationConfig": {"url": "http://127.0.0.1:9/", "token": "a\nb"}}
    params = {"message": message_1_0("go"), "configuration": configuration}
    error = (await agent.call("SendMessage", params))["error"]

    assert error["code"] == -32602
    assert "line break" in error["message"]


async def test_a_hung_webhook_does_not_hold_the_task(agent):
    async with RecordingReceiver(lambda _: asyncio.Event().wait()) as hung:
        configuration = {"taskPushNotificationConfig": {"url": hung.url}}
        params = {"message": message_1_0("go"), "configuration": configuration}
        answer = await agent.call("SendMessage", params)

        assert answer["result"]["task"]["status"]["state"] == "TASK_STATE_COMPLETED"
        assert len(hung.requests) <= 1


async def test_a_task_that_nobody_wants_costs_no_write(agent, db):
    client = await agent.client("blocking")
    files = [Path(db), Path(f"{db}-wal")]
    before = [file.read_bytes() for file in files]
    await send(client, "complete")

    assert [file.read_bytes() for file in files] == before


async def test_an_event_outlasts_an_outage_and_a_lost_answer(agent, bell, receiver, monkeypatch):
    events = engine_of(bell).store.events
    append, failures = events.append, ["after", "before"]

    async def unreliable(entries):
        failure = failures.pop() if failures and entries[0].kind == "a2a.task.artifact" else None
        receipts = None if failure == "before" else await append(entries)
        if failure:
            raise StoreUnavailableError("cut off")
        return receipts

    monkeypatch.setattr(events, "append", unreliable)
    config = pb.TaskPushNotificationConfig(url=receiver.url)
    await send(await agent.client("blocking"), "complete", config)
    await drain(bell)

    assert not failures
    assert len(receiver.accepted) == 6


async def test_an_ending_is_sent_once_though_the_send_comes_late(bell, receiver):
    push, context = DurablePush(bell, InMemoryTaskStore()), ServerCallContext()
    await push.config_store.set_info("t", pb.TaskPushNotificationConfig(url=receiver.url), context)
    task = pb.Task(id="t", status=pb.TaskStatus(state=pb.TASK_STATE_COMPLETED))
    await push.task_store.save(task, context)
    await receiver.wait_for(1)
    await push.sender.send_notification("t", task)
    await drain(bell)

    assert len(receiver.accepted) == 1


async def test_an_oversized_event_is_a_dead_letter_and_not_lost(open_bell, receiver):
    bell = await open_bell(limits={"body": 500})
    await bell.subscribe("t", {"url": receiver.url})
    artifact = pb.Artifact(artifact_id="a", parts=[pb.Part(text="x" * 1000)])
    event = pb.TaskArtifactUpdateEvent(task_id="t", artifact=artifact)
    await DurablePush(bell, InMemoryTaskStore()).sender.send_notification("t", event)
    await drain(bell)

    [delivery] = await deliveries(bell)
    assert delivery["state"] == "dead"
    assert "limits.body" in delivery["reason"]
