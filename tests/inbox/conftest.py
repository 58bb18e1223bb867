import pytest

from tests.support.servers import client_for, serving


@pytest.fixture
def seen():
    return []


@pytest.fixture
def listen(new_bell, stack, seen):
    """Serves one trigger, at `/in`. Gives a client, with `.bell`."""

    async def start(handler=None, *, settings=None, **trigger):
        bell = new_bell(**settings or {})
        trigger = {"path": "/in", "verify": {"none": True}} | trigger
        bell.trigger("in", **trigger)(handler or seen.append)
        url = await stack.enter_async_context(serving(bell.inbox, lifespan="on"))
        client = await stack.enter_async_context(client_for(url))
        client.bell = bell
        return client

    return start
