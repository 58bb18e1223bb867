"""One run, from starting the nodes to the verdict."""

import asyncio
import json
import random
import sys
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp

from faults.gateway import PATH, TIMEOUT, Gateway
from faults.injector import Injector
from faults.ledger import Label, Ledger, RunError, Verdict
from faults.nodes import Node, Side
from faults.publisher import TOKEN, Publisher
from faults.sabotage import Saboteur
from faults.stores import Stores

_SECONDS_A_FAULT = 1.5

# Retries come sooner than by default, so that a run is spent on faults and not on waiting.
_SENDER = f"""
[delivery]
timeout = {TIMEOUT}
retry = {["250ms", "500ms", "1s", *["2s"] * 200]}
"""
_RECEIVER = f"""
[[triggers]]
id = "updates"
path = "{PATH}"
verify = {{ token = "{TOKEN}" }}
"""


class Plan(NamedTuple):
    events: int
    faults: int
    seed: int
    sabotage: bool


async def run(plan: Plan, stores: Stores, folder: Path) -> tuple[Verdict, Counter[str]]:
    """Returns the verdict, and how many faults of each kind struck."""
    ledger = Ledger()
    senders = Side("sender", 3, stores.create("senders"), _SENDER, folder)
    receivers = Side("receiver", 2, stores.create("receivers"), _RECEIVER, folder)
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(_client())
        kind = Saboteur if plan.sabotage else Gateway
        gateway = kind(receivers, ledger, http, random.Random(plan.seed))
        webhook = await stack.enter_async_context(gateway.listening())
        stack.push_async_callback(receivers.close)
        stack.push_async_callback(senders.close)
        await asyncio.gather(senders.start(), receivers.start())

        publisher = Publisher(senders, ledger, http, webhook, plan.seed)
        injector = Injector(senders, receivers, stores, gateway, publisher, ledger)
        stack.callback(asyncio.create_task(_show_progress(ledger, injector)).cancel)
        async with asyncio.TaskGroup() as group:
            group.create_task(publisher.publish(plan.events, plan.faults * _SECONDS_A_FAULT))
            group.create_task(injector.inject(plan.faults, plan.events, plan.seed))

        # Whatever is still pending when nothing moves any more will count as lost.
        while not ledger.is_stalled and await _has_pending(senders.nodes[0], ledger):
            await asyncio.sleep(0.25)
        for node in (*senders.nodes, *receivers.nodes):
            await _get(node, ledger, "/readyz")
        return ledger.judge(await _inbox(receivers.nodes[0], ledger)), injector.done


async def _show_progress(ledger: Ledger, injector: Injector) -> None:
    while True:
        await asyncio.sleep(10)
        counts = len(ledger.acknowledged), len(ledger.sends), injector.done.total()
        print("{} acknowledged, {} seen, {} faults over".format(*counts), file=sys.stderr)


def _client() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(TIMEOUT)
    )


async def _has_pending(sender: Node, ledger: Ledger) -> bool:
    return bool((await _get(sender, ledger, "/v1/deliveries", state="pending", limit=1))["items"])


async def _inbox(receiver: Node, ledger: Ledger) -> list[Label]:
    labels: list[Label] = []
    cursor = ""
    while cursor is not None:
        page = await _get(receiver, ledger, "/v1/inbox", limit=1000, cursor=cursor)
        labels += [Label.inside(json.dumps(item["raw"]).encode()) for item in page["items"]]
        cursor = page["next"]
    return labels


async def _get(node: Node, ledger: Ledger, path: str, **query: str | int) -> Any:
    """Every fault has been mended by now, so the node must come back by itself."""
    if node.process.poll() is not None:
        raise RunError(f"{node.folder.name} has exited by itself:\n{node.log[-2000:]}")
    while not (response := await node.api.get(path, params=query)).is_success:
        if response.status_code != 503 or ledger.is_stalled:
            raise RunError(f"{node.folder.name} answered {path} with {response.text}")
        await asyncio.sleep(0.25)
    return response.json()
