"""A Taskbell with one trigger, and a client that posts to it."""

import json
from dataclasses import dataclass

import httpx
import pytest

from taskbell import Taskbell
from tests.support.history import inbox, refusals
from tests.support.servers import serving

PATH = "/hooks/in"


@dataclass
class Door:
    bell: Taskbell
    client: httpx.AsyncClient

    @property
    def url(self):
        return str(self.client.base_url.join(PATH))

    async def post(self, body, headers=None, path=PATH):
        content = body if isinstance(body, bytes | str) else json.dumps(body)
        return await self.client.post(path, content=content, headers=headers)

    async def accepts(self, body, headers=None):
        answer = await self.post(body, headers)
        assert answer.status_code == 200, await refusals(self.bell)
        return answer.json()

    async def refuses(self, body, headers=None):
        """A 401 that stores nothing. Returns the reason that the operator sees."""
        events, reasons = await self.events(), await refusals(self.bell)
        answer = await self.post(body, headers)
        assert answer.status_code == 401, answer.text
        assert await self.events() == events
        [reason] = (await refusals(self.bell))[len(reasons) :]
        return reason

    async def events(self):
        return await inbox(self.bell)

    async def task(self, task_id):
        return await self.bell.task(task_id, trigger="in")


@pytest.fixture
def open_door(open_bell, stack, tmp_path_factory):
    """Takes a trigger's keys, or a settings file. It has a database of its own."""

    async def start(*config, on_socket=False, **trigger):
        settings = {} if config else {"triggers": [{"id": "in", **trigger}]}
        bell = await open_bell(*config, db=tmp_path_factory.mktemp("door") / "in.db", **settings)
        if on_socket:
            url = await stack.enter_async_context(serving(bell.inbox))
            client = httpx.AsyncClient(base_url=url, verify=False, trust_env=False, timeout=30)
        else:
            transport = httpx.ASGITransport(bell.inbox)
            client = httpx.AsyncClient(base_url="http://inbox.test", transport=transport)
        return Door(bell, await stack.enter_async_context(client))

    return start
