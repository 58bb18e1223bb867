"""`taskbell git init`, `emit` and `verify`."""

import json
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from taskbell.testing import drain
from tests.git.repositories import KEYS, WEBHOOKS, commits_in, endpoint, webhooks
from tests.support.vectors import records


@pytest.fixture
def in_work(command, work):
    return lambda name, *rest: command(name, "--repo", work.path, *rest)


@pytest.fixture
async def tip(in_work, work, receiver):
    await in_work("init")
    return work.commit(webhooks(endpoint(receiver.url)))


@pytest.fixture
async def delivery(in_work, tip, receiver):
    await in_work("emit", "main", "0", tip, "--deliver", "--dev")
    return receiver.accepted[0]


def as_http(headers, body):
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"POST /hook HTTP/1.1\r\n{head}\r\n{body}"


async def test_init_writes_only_public_files_into_the_tree(in_work, work):
    inside = work.path / "data [1]" / "bell.db"
    key_id = (await in_work("init", "--db", inside)).out.strip()
    work.commit()
    assert work.git("ls-files").split() == [f"{KEYS}/{key_id}.pub", WEBHOOKS]
    assert inside.exists()
    key = load_pem_public_key((work.path / KEYS / f"{key_id}.pub").read_bytes())
    assert isinstance(key, Ed25519PublicKey)

    emitted = await in_work("emit", "main", "0", "HEAD", "--db", inside)
    assert (emitted.status, emitted.err) == (0, "")


async def test_init_refuses_a_database_that_git_tracks(in_work, work):
    work.commit({"bell.db": ""})
    ran = await in_work("init", "--db", work.path / "bell.db")
    assert ran.status == 1 and "Git tracks the database" in ran.err


async def test_init_again_changes_nothing_and_a_rotation_makes_one_key(in_work, work, tip):
    first = (await in_work("init")).out
    assert work.git("status", "--porcelain") == ""
    second, again = [(await in_work("init", "--rotate")).out for _ in range(2)]
    assert first != second == again
    assert work.git("status", "--porcelain") == f"?? {KEYS}/{second.strip()}.pub"


async def test_init_on_another_database_says_so(in_work, tip, tmp_path):
    ran = await in_work("init", "--rotate", "--db", tmp_path / "other.db")
    assert "give the server's --db" in ran.err


async def test_init_in_a_bare_repository_leaves_files_to_commit(command, bare, work, receiver):
    ran = await command("init", "--repo", bare.path)
    assert "Copy .collab into a clone" in ran.err
    (bare.path / ".collab").rename(work.path / ".collab")
    work.commit(webhooks(endpoint(receiver.url)))
    work.push()
    await command("emit", "--repo", bare.path, "main", "0", "main", "--deliver", "--dev")
    assert [r.json["source"]["keyId"] for r in receiver.accepted] == [ran.out.strip()] * 3


@pytest.mark.on_both_stores
async def test_emit_records_and_twice_sends_once(in_work, tip, receiver, open_bell):
    ran = await in_work("emit", "main", "0", "HEAD", "--actor", "bob")
    assert ran == (0, "Recorded 3 new events for refs/heads/main.\n", "")
    assert receiver.requests == []
    bell = await open_bell()
    await drain(bell)
    assert "Recorded 0" in (await in_work("emit", "refs/heads/main", "0" * 40, tip)).out
    await drain(bell)
    assert [r.json["data"].get("actor") for r in receiver.requests] == ["bob", "bob", None]


@pytest.mark.on_both_stores
async def test_deliver_fails_while_anything_is_left(in_work, tip, receiver):
    arguments = ("emit", "main", "0", tip, "--deliver", "--dev")
    receiver.status = 500
    ran = await in_work(*arguments)
    assert ran.status == 1 and "ci: 3 pending" in ran.err and "500" in ran.err
    receiver.status = 200
    assert (await in_work(*arguments)).status == 0
    assert commits_in(request.json for request in receiver.accepted) == [tip]


async def test_deliver_passes_the_egress_guard(in_work, tip, receiver):
    ran = await in_work("emit", "main", "0", tip, "--deliver")
    assert ran.status == 1 and "egress.allow" in ran.err
    assert receiver.requests == []


async def test_uncommitted_endpoints_do_not_count(in_work, work, tip, receiver):
    work.write(webhooks(endpoint(f"{receiver.url}/elsewhere")))
    await in_work("emit", "HEAD", "0", "HEAD", "--deliver", "--dev")
    assert [request.path for request in receiver.requests] == ["/hook"] * 3


async def test_emit_for_a_new_branch_and_its_deletion(in_work, work, tip, receiver):
    work.git("switch", "-c", "side")
    own = work.commit()
    work.push()
    await in_work("emit", "side", "0", own)
    work.git("switch", "main")
    work.git("branch", "-D", "side")
    await in_work("emit", "refs/heads/side", own, "0", "--deliver", "--dev")
    sent = [request.json for request in receiver.accepted]
    assert (commits_in(sent), len(sent), sent[-1]["data"]["newOid"]) == ([own], 4, "0" * 40)


async def test_a_new_tag_does_not_repeat_a_fetched_branch_of_a_like_name(in_work, work, tip):
    work.git("switch", "--detach")
    fetched = work.commit()
    for ref in ("refs/remotes/origin/2.0", "refs/tags/v2.0"):
        work.git("update-ref", ref, fetched)
    assert "Recorded 2 " in (await in_work("emit", "v2.0", "0", fetched)).out


async def test_emit_names_what_it_cannot_find(in_work, command, tip, tmp_path):
    for arguments, cause in [
        (("nope", "0", tip), '"nope" is not a ref'),
        (("refs/heads/a b", "0", tip), "is not a ref"),
        (("main", "0", "f" * 40), "NEW is"),
        (("main", "", tip), "OLD is"),
        (("--", "main", "--all", tip), 'OLD is "--all"'),
        (("main", "0", tip, "--repo", tmp_path), "name a repository with --repo"),
        (("main", "0", tip, "--db", "x" * 300), "can't be made"),
    ]:
        ran = await in_work("emit", *arguments)
        assert ran.status == 1 and cause in ran.err


async def test_verify_takes_a_delivery_however_it_was_saved(in_work, delivery):
    headers, body = dict(delivery.headers), delivery.body.decode()
    flags = [f"-H{name}: {value}" for name, value in headers.items()]
    for text, encoding, options in [
        (as_http(headers, body), "utf-8", []),
        (as_http(headers, body), "utf-16", []),
        (json.dumps({"headers": headers, "body": body}), "utf-8-sig", []),
        (json.dumps({"headers": headers, "body": delivery.json}, indent=2), "utf-8", []),
        (body, "utf-8", [*flags, "--max-age", "5m"]),
    ]:
        Path("saved").write_bytes(text.encode(encoding))
        ran = await in_work("verify", "saved", *options)
        assert ran.status == 0, ran.err
        assert ran.out.startswith(f"Verified git.ref.updated {delivery.json['id']}, signed by tb-")


async def test_verify_says_why_it_refuses(in_work, work, delivery, tmp_path):
    body = delivery.body.decode()
    whole = as_http(delivery.headers, body)
    for text, options, cause in [
        (whole.replace('"refs/heads/main"', '"refs/heads/mine"'), [], "the body was changed"),
        (whole, ["--keys", tmp_path], "is unknown"),
        (whole, ["--keys", tmp_path / "absent"], "is not a folder"),
        (whole, ["--max-age", "0.001s"], "s from now"),
        (whole, ["--max-age", "soon"], "--max-age"),
        (whole, ["--max-age", ""], "--max-age"),
        (body, [], "give each header with -H"),
        ("", [], "is empty"),
    ]:
        Path("saved").write_bytes(text.encode())
        ran = await in_work("verify", "saved", *options)
        assert (ran.status, ran.out) == (1, "") and cause in ran.err

    work.git("rm", "-r", KEYS)
    work.commit()
    Path("saved").write_bytes(whole.encode())
    assert f"main:{KEYS}" in (await in_work("verify", "saved")).err


async def test_verify_on_the_recorded_a5cforge_deliveries(command, tmp_path):
    for recorded in records("a5cforge.jsonl"):
        Path("test-key-1.pub").write_text(recorded["public_key_pem"])
        Path("saved").write_text(json.dumps(recorded))
        ran = await command("verify", "saved", "--keys", tmp_path)
        assert (ran.status == 0) == recorded["matches_rfc8785"], recorded["name"]
