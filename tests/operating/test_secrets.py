"""Secrets are sent where they belong, and appear nowhere else."""

import logging
import subprocess
from pathlib import Path

from taskbell.testing import drain
from tests.operating.scenes import PAGES, answering, closed_port, items, push, sign_in
from tests.support.events import status
from tests.support.sending import first_failure
from tests.support.servers import API_KEY

MARKER = "MARKER"


def echo(request):
    return f"{request.raw_path} {dict(request.headers)}"


async def test_a_marker_is_in_no_log_page_metric_listing_or_database(
    serve, stack, taskbell, db, caplog
):
    caplog.set_level(logging.DEBUG, "taskbell")
    seen = []
    url = await stack.enter_async_context(answering(lambda r: seen.append(echo(r)) or echo(r)))
    down = f"http://MARKER-user:MARKER-pass@127.0.0.1:{stack.enter_context(closed_port())}/"
    endpoint = {"url": f"{url}?sig=MARKER-endpoint", "headers": {"X-Key": "MARKER-header"}}
    trigger = {"id": "reports", "path": "/hooks/reports", "verify": {"token": "MARKER-expected"}}
    api = await serve(endpoints=[endpoint | {"id": "audit"}], triggers=[trigger])
    config = {
        "url": f"{url}?key=MARKER-query",
        "token": "MARKER-token",
        "secret": "MARKER-signing-secret-of-some-length",
        "authentication": {"scheme": "Bearer", "credentials": "MARKER-credential"},
    }
    configs = "/v1/tasks/t/pushNotificationConfigs"

    answers = [
        await api.post(configs, json=config),
        await api.post(configs, json=config | {"url": f"{url}/a b?key=MARKER-refused"}),
        await api.post(configs, json=config | {"token": "MARKER\r\nrefused"}),
        await push(api, status("r"), token="MARKER-expected"),
        await push(api, status("r"), token="MARKER-wrong"),
        await api.get("/v1/deliveries", headers={"Authorization": "Bearer MARKER-key"}),
        await api.post("/ui/sign-in", data={"key": "MARKER-key"}),
    ]
    assert [answer.status_code for answer in answers] == [201, 400, 400, 200, 401, 401, 403]
    await api.bell.publish(status("t"))
    await drain(api.bell)
    await first_failure(api.bell, "u", url=down + "?key=MARKER-down")
    for name in ("query", "token", "credential", "endpoint", "header"):
        assert f"MARKER-{name}" in "".join(seen)

    await sign_in(api)
    ids = [delivery["id"] for delivery in await items(api, "/v1/deliveries")]
    lists = ("deliveries", "destinations", "inbox", "inbox/refusals")
    addresses = [*PAGES, "/metrics", configs, *(f"/ui/task?id={task}" for task in "tur")]
    addresses += [f"/v1/{name}" for name in lists]
    addresses += [f"{root}/deliveries/{id_}" for root in ("/v1", "/ui") for id_ in ids]
    answers += [(await api.get(address)).raise_for_status() for address in addresses]
    shown = {str(answer.url): answer.text for answer in answers} | {"the log": caplog.text}
    for command in ("list --json", "destinations", *(f"show {id_}" for id_ in ids)):
        ran = await taskbell("deliveries", *command.split())
        assert ran.status == 0
        shown[command] = ran.out + ran.err
    shown["check"] = (await taskbell("check")).out
    for file in Path(db).parent.glob("taskbell.db*"):
        shown[file.name] = read_elsewhere(file)

    assert "is a dead letter" in shown["the log"]
    assert url in shown["taskbell.db"] + shown["taskbell.db-wal"]
    assert [where for where, text in shown.items() if MARKER in text or API_KEY in text] == []


def read_elsewhere(file):
    """Closing a database's file in this process would drop the locks that SQLite holds on it."""
    return subprocess.run(["cat", file], capture_output=True, check=True).stdout.decode("latin-1")
