import gzip
import json
import re
from urllib.parse import quote

import pytest

from taskbell.testing import drain
from tests.operating.scenes import TRIGGER, items, problem, push
from tests.support.events import status, story

NDJSON = {"Content-Type": "application/x-ndjson"}
CONFIGS = "/v1/tasks/t/pushNotificationConfigs"


def lines(events, end="\n"):
    return "".join(json.dumps(event) + end for event in events)


async def every_page(api, path, limit):
    pages, cursor = [], ""
    while cursor is not None:
        page = (await api.get(path, params={"limit": limit, "cursor": cursor})).json()
        pages.append(page["items"])
        cursor = page["next"]
    return pages


async def test_every_route_but_the_open_ones_needs_a_key(api):
    paths = (await api.get("/openapi.json")).json()["paths"]
    open_paths = {"/healthz", "/readyz", "/.well-known/jwks.json"}
    assert open_paths < paths.keys()
    for path, methods in paths.items():
        for method in methods:
            for given in ("", "Bearer wrong", "Basic test-api-key"):
                address = re.sub(r"\{\w+\}", "x", path)
                answer = await api.request(method, address, headers={"Authorization": given})
                if path in open_paths:
                    assert answer.status_code == 200
                else:
                    problem(answer, 401, "unauthorized")
                    assert answer.headers["www-authenticate"] == "Bearer"


async def test_every_mistake_gets_a_problem_document_that_names_it(api):
    for request, body, answer, code, named in [
        ("GET /v1/nothing", None, 404, "not_found", "/openapi.json"),
        ("GET /v1/events", None, 405, "method_not_allowed", "POST"),
        ("PUT /v1/deliveries", None, 405, "method_not_allowed", "/openapi.json"),
        ("GET /v1/tasks/t", None, 404, "not_found", "published"),
        ("GET /v1/inbox/x/tasks/t", None, 404, "not_found", "received"),
        ("GET /v1/deliveries/dlv_0", None, 404, "not_found", "pruned"),
        ("GET /v1/deliveries?limit=1001", None, 400, "invalid_request", "1000"),
        ("GET /v1/deliveries?limit=0", None, 400, "invalid_request", "limit"),
        ("GET /v1/deliveries?cursor=abc", None, 400, "invalid_request", '"next"'),
        ("GET /v1/deliveries?state=daed", None, 400, "invalid_request", "dead"),
        ("GET /v1/deliveries?status=dead", None, 400, "invalid_request", 'mean "state"'),
        ("GET /v1/deliveries?state=dead&state=pending", None, 400, "invalid_request", "once"),
        ("GET /v1/inbox?taskId=t", None, 400, "invalid_request", 'mean "task_id"'),
        ("GET /v1/inbox/refusals?triger=t", None, 400, "invalid_request", 'mean "trigger"'),
        ("GET /v1/destinations?Limit=1", None, 400, "invalid_request", 'mean "limit"'),
        (f"GET {CONFIGS}?page=2", None, 400, "invalid_request", "cursor, limit"),
        ("POST /v1/deliveries/discard?task_id=t", "{}", 400, "invalid_request", "JSON body"),
        ("POST /v1/events", "{", 400, "invalid_event", "JSON"),
        ("POST /v1/events", "", 400, "invalid_event", "empty"),
        ("POST /v1/deliveries/replay", "", 400, "invalid_request", "{}"),
        ("POST /v1/deliveries/replay", '{"task": "t"}', 400, "invalid_request", "task_id"),
        ("POST /v1/deliveries/retry", '{"state": "dead"}', 400, "invalid_request", "replay"),
        ("POST /v1/destinations/pause", '{"destination": "x"}', 404, "not_found", "destination"),
        (f"POST {CONFIGS}", "[", 400, "invalid_push_config", "JSON"),
        (f"POST {CONFIGS}", "{}", 400, "invalid_push_config", "url"),
        (f"GET {CONFIGS}/c", None, 404, "not_found", "push config"),
        (f"DELETE {CONFIGS}/c", None, 404, "not_found", "push config"),
    ]:
        assert named in problem(await api.request(*request.split(), content=body), answer, code)


@pytest.mark.on_both_stores
async def test_a_push_configs_life(api, receiver):
    task_id = "jobs/7 é"
    task = f"/v1/tasks/{quote(task_id, safe='')}"
    configs = f"{task}/pushNotificationConfigs"
    created = await api.post(configs, json={"url": receiver.url, "token": "s3cret-token"})
    config = created.json()
    assert (created.status_code, config["taskId"], config["url"]) == (201, task_id, receiver.url)
    assert "s3cret" not in config["token"]
    assert await items(api, configs) == [config]
    assert (await api.get(f"{configs}/{config['id']}")).json() == config

    for event in story(task_id):
        assert (await api.post("/v1/events", json=event)).status_code == 202
    await receiver.wait_for(5)
    assembled = (await api.get(task)).json()
    assert assembled["status"]["state"] == "TASK_STATE_COMPLETED"
    assert "".join(part["text"] for part in assembled["artifacts"][0]["parts"]) == "one two three"

    assert (await api.delete(f"{configs}/{config['id']}")).status_code == 204
    assert await items(api, configs) == []


async def test_a_config_that_the_guard_refuses(serve, receiver):
    api = await serve(dev=False)
    answer = await api.post(CONFIGS, json={"url": receiver.url})

    assert "egress.allow" in problem(answer, 400, "address_refused")


async def test_a_batch_reads_the_same_however_it_was_saved(api, receiver):
    for task_id, save, headers in [
        ("plain", lambda events: lines(events).encode(), NDJSON),
        ("unlabelled", lambda events: lines(events).encode(), {}),
        ("notepad", lambda events: lines(events, "\r\n\r\n").encode("utf-8-sig"), NDJSON),
        ("powershell", lambda events: lines(events, "\r\n").encode("utf-16"), NDJSON),
        ("gzip", lambda e: gzip.compress(lines(e).encode()), NDJSON | {"Content-Encoding": "gzip"}),
    ]:
        await api.bell.subscribe(task_id, {"url": receiver.url})
        answer = await api.post("/v1/events", content=save(story(task_id)), headers=headers)
        assert answer.status_code == 202, answer.text
        await drain(api.bell)

        sent = await items(api, "/v1/deliveries", task_id=task_id)
        assert [d["event_id"] for d in sent] == [r["id"] for r in answer.json()["items"]]
        assert len(sent) == 5
        assert receiver.task(task_id).state == "completed"


async def test_one_bad_line_is_named_and_nothing_of_its_batch_is_stored(api):
    answer = await api.post("/v1/events", content=lines([status("t")]) + "{oops\n", headers=NDJSON)

    assert "event 2" in problem(answer, 400, "invalid_event")
    assert (await api.get("/v1/tasks/t")).status_code == 404


async def test_an_idempotency_key_repeats_its_receipt_and_refuses_another_event(api):
    key = {"Idempotency-Key": "k"}
    first, again, other = [
        await api.post("/v1/events", json=status("t", state), headers=key)
        for state in ("working", "working", "failed")
    ]

    assert again.json() == {"status": "duplicate", "id": first.json()["id"]}
    problem(other, 409, "conflict")


async def test_past_a_limit_the_answer_names_its_setting(serve, receiver):
    api = await serve(limits={"body": 2000, "nesting": 8, "batch": 2, "configs_per_task": 1})
    deep = {"type": "deep", "data": json.loads("[" * 9 + "]" * 9)}
    inflating = gzip.compress(json.dumps(status("t", text="x" * 2000)).encode())
    await api.post(CONFIGS, json={"url": receiver.url})

    for path, request, code, setting in [
        ("/v1/events", {"json": status("t", text="x" * 2000)}, 413, "body"),
        (
            "/v1/events",
            {"content": inflating, "headers": {"Content-Encoding": "gzip"}},
            413,
            "body",
        ),
        ("/v1/deliveries/replay", {"json": {"kind": "x" * 2000}}, 413, "body"),
        ("/v1/events", {"json": deep}, 400, "nesting"),
        ("/v1/events", {"content": lines([status("t")] * 3)}, 413, "batch"),
        (CONFIGS, {"json": {"url": receiver.url + "2"}}, 400, "configs_per_task"),
    ]:
        answer = await api.post(path, **request)
        assert f"limits.{setting}" in problem(answer, code, "limit_exceeded")


@pytest.mark.on_both_stores
async def test_every_list_is_paged_oldest_first_with_no_gap_or_repeat(serve, receiver):
    api = await serve(triggers=[TRIGGER])
    for n in range(5):
        await api.post(CONFIGS, json={"id": f"c{n}", "url": f"{receiver.url}/{n}"})
        await push(api, status(f"remote-{n}"))
        await push(api, status("t"), token="wrong")
    await api.post("/v1/events", json=status("t"))
    await drain(api.bell)

    for path, order in [
        (CONFIGS, "id"),
        ("/v1/deliveries", "target"),
        ("/v1/inbox", "task_id"),
        ("/v1/inbox/refusals", "refused_at"),
        ("/v1/destinations", "name"),
    ]:
        [whole] = await every_page(api, path, 5)
        assert await every_page(api, path, 2) == [whole[:2], whole[2:4], whole[4:]]
        assert [item[order] for item in whole] == sorted(item[order] for item in whole)
        assert len(whole) == 5


async def test_the_inbox_shows_what_was_received_and_assembles_it(serve):
    api = await serve(triggers=[TRIGGER])
    events = [*story("r")[:-1], status("r", "input-required")]
    for event in [status("other"), *events]:
        await push(api, event)

    received = await items(api, "/v1/inbox", trigger="reports", task_id="r")
    assert [item["raw"] for item in received] == events
    assert (received[-1]["task_state"], received[-1]["dialect"]) == ("input-required", "a2a-1.0")
    assert await items(api, "/v1/inbox", trigger="another") == []
    task = (await api.get("/v1/inbox/reports/tasks/r")).json()
    assert task["status"]["state"] == "TASK_STATE_INPUT_REQUIRED"
    assert (await api.get("/v1/tasks/r")).status_code == 404


@pytest.mark.on_both_stores
async def test_text_that_no_store_can_hold_matches_nothing(api):
    for path, names in {
        "/v1/deliveries": ("task_id", "destination", "kind"),
        "/v1/inbox": ("trigger", "task_id"),
        "/v1/destinations": ("cursor",),
    }.items():
        for name in names:
            assert await items(api, path, **{name: "a\0b"}) == []
    for path in ("tasks/a%00b", "inbox/a%00b/tasks/%ff", "deliveries/dlv_" + "f" * 60):
        problem(await api.get(f"/v1/{path}"), 404, "not_found")
