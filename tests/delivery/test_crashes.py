"""Real processes, killed."""

import pytest

from tests.support.events import status, story
from tests.support.servers import ServeProcess
from tests.support.waiting import eventually

DESK = """
[[triggers]]
id = "reports"
handler = "handlers:record"
verify = { token = "tok" }
"""
HANDLERS = """
import os, pathlib

def record(notification):
    with open("handled", "a") as file:
        print(notification.kind, file=file)
    if notification.task_id == "fatal" and not pathlib.Path("died").exists():
        pathlib.Path("died").touch()
        os._exit(1)
"""


@pytest.fixture
def desk(tmp_path):
    desk = ServeProcess(tmp_path / "desk", DESK)
    (desk.folder / "handlers.py").write_text(HANDLERS)
    (desk.folder / "handled").touch()
    desk.handled = lambda: (desk.folder / "handled").read_text().split()
    return desk


async def test_what_was_acknowledged_arrives_after_the_sender_is_killed(tmp_path, desk):
    async with ServeProcess(tmp_path / "agent") as agent:
        config = {"url": f"{desk.url}/hooks/reports", "token": "tok"}
        await agent.api.post("/v1/tasks/t/pushNotificationConfigs", json=config)
        for event in story("t"):
            assert (await agent.api.post("/v1/events", json=event)).status_code == 202
        before = (await agent.api.get("/v1/deliveries")).json()["items"]
        agent.kill()
        async with desk:
            await agent.start()
            await eventually(lambda: len(desk.handled()) == 5, 40)
            after = (await agent.api.get("/v1/deliveries")).json()["items"]
            task = (await desk.api.get("/v1/inbox/reports/tasks/t")).json()

    assert [d["id"] for d in after] == [d["id"] for d in before]
    assert desk.handled() == [d["kind"] for d in before]
    assert [part["text"] for part in task["artifacts"][0]["parts"]] == ["one ", "two ", "three"]


async def test_a_handler_runs_again_if_its_process_dies_inside_it(desk, serve, clock):
    headers = {"X-A2A-Notification-Token": "tok", "webhook-id": "1"}
    seen = []
    async with desk:
        await desk.api.post("/hooks/reports", json=status("fatal"), headers=headers)
        await eventually(lambda: desk.process.poll() is not None)
    clock.skip(11)
    api = await serve(db=desk.folder / ".taskbell/taskbell.db")
    api.bell.trigger("reports", verify={"token": "tok"})(seen.append)
    again = await api.post("/hooks/reports", json=status("fatal"), headers=headers)

    assert again.json()["status"] == "duplicate"
    assert (await eventually(lambda: seen))[0].task_id == "fatal"
