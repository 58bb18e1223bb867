"""a2a-sdk, with its own sender or with DurablePush in its place."""

import asyncio
import logging
import statistics
import time
from contextlib import asynccontextmanager

import httpx
from a2a.server.context import ServerCallContext
from a2a.server.tasks import (
    BasePushNotificationSender,
    InMemoryPushNotificationConfigStore,
    InMemoryTaskStore,
)
from a2a.types import a2a_pb2 as pb
from google.protobuf.json_format import ParseDict

from benchmarks.speed.sending import open_bell
from benchmarks.speed.trial import TOKEN, chunk, task_ids
from taskbell.sdk import DurablePush
from tests.support.agent import Scripted, message_1_0, rpc, sdk_agent


@asynccontextmanager
async def _parts(trial, durable):
    """A task store, a config store and a sender."""
    if durable:
        async with open_bell(trial) as bell:
            push = DurablePush(bell, InMemoryTaskStore())
            yield push.task_store, push.config_store, push.sender
    else:
        async with httpx.AsyncClient(trust_env=False) as client:
            configs = InMemoryPushNotificationConfigStore()
            yield InMemoryTaskStore(), configs, BasePushNotificationSender(client, configs)


async def send(trial, tasks, events, durable=False):
    def events_of(task_id):
        updates = (chunk(task_id, n)["artifactUpdate"] for n in range(events // tasks))
        return [ParseDict(update, pb.TaskArtifactUpdateEvent()) for update in updates]

    async def work(task_id):
        for event in prepared[task_id]:
            await sender.send_notification(task_id, event)

    prepared = {task_id: events_of(task_id) for task_id in task_ids(tasks)}
    async with _parts(trial, durable) as (_, configs, sender):
        for task_id in prepared:
            config = pb.TaskPushNotificationConfig(url=trial.sink.url, token=TOKEN)
            await configs.set_info(task_id, config, ServerCallContext())
        return await trial.rate(events // tasks * tasks, *map(work, prepared))


class _Working(Scripted):
    """Six events, after a fifth of a second of work."""

    async def execute(self, context, event_queue):
        await asyncio.sleep(0.2)
        await super().execute(context, event_queue)


async def task_time(trial, runs, hung, durable):
    """Seconds that a blocking call takes."""
    logging.disable()  # The SDK's sender prints a traceback for each timeout.
    configuration = {"taskPushNotificationConfig": {"url": trial.sink.hung_url}} if hung else {}
    params = {"message": message_1_0("complete"), "configuration": configuration}
    times = []
    async with (
        _parts(trial, durable) as (tasks, configs, sender),
        sdk_agent(_Working(), tasks, push_config_store=configs, push_sender=sender) as url,
        httpx.AsyncClient(trust_env=False, timeout=120) as client,
    ):
        for _ in range(runs):
            began = time.perf_counter()
            answer = await rpc(client, f"{url}/rpc", "SendMessage", params)
            times.append(time.perf_counter() - began)
            assert answer["result"]["task"]["status"]["state"] == "TASK_STATE_COMPLETED"
    return statistics.median(times)
