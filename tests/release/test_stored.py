"""What a release stored opens, whole, in this version."""

import re
import sqlite3
from contextlib import closing

import jwt
import pytest
from standardwebhooks import Webhook

from taskbell.testing import drain
from tests.release.storing import EVENTS, PAUSED, SECRET, STORED, push, running
from tests.support.agent import rpc
from tests.support.postgres import PostgresServer

RELEASES = sorted({path.name.partition(".")[0] for path in STORED.glob("*.sql")})


def restore(release, db):
    if db.startswith("postgres"):
        sql = (STORED / f"{release}.postgres.sql").read_text()
        PostgresServer(db).execute(sql)
    else:
        sql = (STORED / f"{release}.sqlite.sql").read_text()
        with closing(sqlite3.connect(db)) as connection:
            connection.executescript(sql)
    return sql


@pytest.mark.on_both_stores
@pytest.mark.parametrize("release", RELEASES)
async def test_it_goes_on_where_it_left_off(release, db, receiver):
    sql, handled = restore(release, db), []
    async with running(db, receiver, handled.append) as (bell, client):
        assert (await bell.task("t")).artifacts[0].text == "Grüße, 世界"

        await bell.publish(EVENTS[0], idempotency_key="first")
        await client.post("/v1/destinations/resume", json=PAUSED)
        await client.post("/v1/deliveries/replay", json={})
        assert (await push(client, 1)).json()["status"] == "duplicate"
        assert (await push(client, 2)).json()["status"] == "accepted"
        await drain(bell)

        sent = sorted(request.path for request in receiver.accepted)
        assert sent == ["/dead"] * 3 + ["/pending"] * 2
        keys = jwt.PyJWKSet.from_dict((await client.get("/.well-known/jwks.json")).json())
        [key] = keys.keys
        assert key.key_id in sql
        for request in receiver.accepted:
            Webhook(SECRET).verify(request.body, dict(request.headers))
            token = request.headers["Authorization"].removeprefix("Bearer ")
            assert jwt.decode(token, key, options={"verify_aud": False})["token"] == "out"
        assert handled[-1].task.artifacts[0].text == "Grüße, 世界"

        [hosted] = (await rpc(client, "/a2a", "ListTasks", {}))["result"]["tasks"]
        assert hosted["status"]["state"] == "TASK_STATE_INPUT_REQUIRED"
        called = await (await bell.remote(re.search(r"call_[0-9a-f]+", sql)[0])).task()
        assert (called.state, called.artifacts[0].text) == ("completed", "one two three")
