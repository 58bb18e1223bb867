"""The ownership challenge."""

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from taskbell.testing import drain
from tests.support.events import status
from tests.support.history import deliveries
from tests.support.sending import first_failure
from tests.support.waiting import eventually

ON = {"challenge": True}


@pytest.fixture
async def site():
    """Has its `url`, the `requests` that it got, and the function that `answers` a challenge."""

    async def answer(request):
        site.requests.append(request)
        token = request.query.get("validationToken")
        return site.answers(token) if token else web.Response()

    async with RawTestServer(answer, host="127.0.0.1") as site:
        site.url, site.requests = f"http://127.0.0.1:{site.port}/hook?key=a%2Fb", []
        site.answers = lambda token: web.Response(text=token + "\n")
        yield site


def methods(site):
    return [request.method for request in site.requests]


async def test_a_url_is_asked_once_for_every_task_and_node(new_bell, site):
    for task_ids in ("abc", "d"):
        async with new_bell(egress=ON) as bell:
            for task_id in task_ids:
                await bell.subscribe(task_id, {"url": site.url, "token": "tok"})
            await bell.publish_many([status(task_id) for task_id in task_ids])
            await drain(bell)

    assert methods(site) == ["GET"] + ["POST"] * 4
    assert site.requests[0].raw_path.startswith("/hook?key=a%2Fb&validationToken=")
    assert "tok" not in site.requests[0].headers.values()


async def test_a_page_that_merely_quotes_the_token_gets_nothing(open_bell, site, clock):
    bell = await open_bell(egress=ON)
    site.answers = lambda token: web.Response(text=f"No such page: {token}")
    failed = await first_failure(bell, url=site.url)
    clock.skip(301)
    await eventually(lambda: deliveries(bell, state="dead"))

    assert "didn't echo" in failed["reason"]
    assert set(methods(site)) == {"GET"}


async def test_an_outage_is_not_a_refusal(open_bell, site, clock):
    bell, echo = await open_bell(egress=ON), site.answers
    site.answers = lambda _: web.Response(status=503)
    await first_failure(bell, url=site.url)
    clock.skip(3600)

    async def failed_again():
        return (await deliveries(bell))[0]["attempt_count"] > 1

    await eventually(failed_again)
    site.answers = echo
    clock.skip(60)
    await drain(bell)
    assert methods(site)[-1] == "POST"


async def test_the_operators_endpoints_are_not_asked(open_bell, site):
    bell = await open_bell(egress=ON, endpoints=[{"id": "audit", "url": site.url}])
    await bell.publish(status("t"))
    await drain(bell)

    assert methods(site) == ["POST"]


async def test_a_trigger_answers_it(open_bell, open_door):
    bell, door = await open_bell(egress=ON), await open_door(on_socket=True, verify={"token": "t"})
    await bell.subscribe("t", {"url": door.url, "token": "t"})
    await bell.publish(status("t"))
    await drain(bell)
    assert len(await door.events()) == 1

    echo = await door.client.get(door.url, params={"validationToken": "<b>"})
    assert (echo.text, echo.headers["content-type"]) == ("<b>", "text/plain; charset=utf-8")
