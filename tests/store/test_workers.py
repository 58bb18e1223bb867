"""`taskbell serve --workers N`."""

import psutil
import pytest

from tests.support.events import story
from tests.support.relay import Relay
from tests.support.servers import ServeProcess, client_for
from tests.support.waiting import eventually


def workers_of(server):
    children = psutil.Process(server.process.pid).children()
    alive = (child for child in children if child.status() != psutil.STATUS_ZOMBIE)
    return [child for child in alive if "--multiprocessing-fork" in child.cmdline()]


def have_ended(processes):
    return not psutil.wait_procs(processes, timeout=0)[1]


@pytest.mark.on_both_stores
async def test_workers_share_a_port_and_a_store(db, tmp_path, receiver):
    config = f'[[endpoints]]\nid = "all"\nurl = "{receiver.url}"'
    async with ServeProcess(tmp_path / "node", config, "--db", db, "--workers", 2) as server:
        await eventually(lambda: server.log.count("a worker has started") == 2, 60)
        workers = workers_of(server)
        for event in (event for task in "abc" for event in story(task)):
            async with client_for(server.url) as connection:  # Either worker may take it.
                assert (await connection.post("/v1/events", json=event)).status_code == 202
        await receiver.wait_for(15)
        assert await server.stop() == 0

    assert [receiver.task(task).artifacts[0].text for task in "abc"] == ["one two three"] * 3
    assert (len(receiver.requests), len(workers), have_ended(workers)) == (15, 2, True)
    assert "Traceback" not in server.log


async def test_workers_that_die_in_an_outage_are_replaced_after_it(postgres_db, tmp_path):
    async with (
        Relay(postgres_db) as relay,
        ServeProcess(tmp_path, None, "--db", relay.url, "--workers", 2) as server,
    ):
        await eventually(lambda: server.log.count("a worker has started") == 2, 60)
        relay.is_open = False
        for worker in workers_of(server):
            worker.kill()
        await eventually(lambda: "can't be used" in server.log, 60)
        relay.is_open = True
        async with client_for(server.url) as api:
            assert (await api.get("/readyz")).status_code == 200
    assert "Traceback" not in server.log
