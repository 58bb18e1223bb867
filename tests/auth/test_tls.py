"""Client certificates and private CAs, against a server that demands them."""

import ssl
import textwrap

import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from taskbell import ConfigError, InvalidPushConfigError
from taskbell.testing import drain
from tests.support.events import status
from tests.support.sending import first_failure

CA = trustme.CA()
CLIENT = CA.issue_cert("bell.test")
CA_PEM, CERT, KEY = (
    blob.bytes().decode()
    for blob in (CA.cert_pem, CLIENT.cert_chain_pems[0], CLIENT.private_key_pem)
)


@pytest.fixture
async def strict():
    """Has its `url`, and the `callers` that got through: their names and Authorization."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.verify_mode = ssl.CERT_REQUIRED
    CA.issue_cert("127.0.0.1").configure_cert(context)
    CA.configure_trust(context)

    async def answer(request):
        [(_, name)] = request.get_extra_info("peercert")["subjectAltName"]
        server.callers.append((name, request.headers.get("Authorization")))
        return web.Response()

    server = RawTestServer(answer, host="127.0.0.1")
    await server.start_server(ssl=context)
    server.url, server.callers = f"https://127.0.0.1:{server.port}/", []
    yield server
    await server.close()


async def test_a_certificate_alone_and_with_another_scheme(send, strict):
    pair = {"client_cert": CERT, "client_key": KEY, "ca_cert": CA_PEM}
    await send(url=strict.url, authentication={"scheme": "mTLS", **pair})
    both = {"schemes": ["mtls", "Bearer"], "credentials": "c", "caCert": CA_PEM}
    await send(url=strict.url, authentication=both | {"clientIdentity": KEY + CERT})

    assert strict.callers == [("bell.test", None), ("bell.test", "Bearer c")]


async def test_one_configs_identity_is_not_lent_to_another(bell, send, strict):
    await send(url=strict.url, authentication={"client_identity": CERT + KEY, "ca_cert": CA_PEM})
    anonymous = await first_failure(bell, "a", url=strict.url, authentication={"ca_cert": CA_PEM})
    distrustful = await first_failure(bell, "b", url=strict.url)

    assert anonymous["state"] == distrustful["state"] == "pending"
    assert "set authentication.ca_cert" in distrustful["reason"]
    assert len(strict.callers) == 1


@pytest.mark.parametrize(
    "pasted",
    [lambda pem: textwrap.indent(pem, "    "), lambda pem: pem.replace("\n", "\\n")],
    ids=["indented", "on one line"],
)
async def test_pem_as_it_is_pasted(send, strict, pasted):
    pems = {"client_cert": CERT, "client_key": KEY, "ca_cert": CA_PEM}
    await send(url=strict.url, authentication={name: pasted(pem) for name, pem in pems.items()})

    assert strict.callers == [("bell.test", None)]


async def test_the_operators_files_as_they_are_saved(open_bell, strict, tmp_path):
    (tmp_path / "cert.pem").write_text(CERT, "utf-8-sig", newline="\r\n")
    (tmp_path / "key.pem").write_text(KEY.replace("\n", " \n"), "utf-16", newline="\r\n")
    (tmp_path / "ca.pem").write_text("Our CA, é\n" + CA_PEM, "utf-16-be")
    (tmp_path / "taskbell.toml").write_text(f"""
        [[secrets]]
        name = "ours"
        client_cert = "cert.pem"
        client_key = "key.pem"
        hosts = ["127.0.0.1"]

        [[endpoints]]
        id = "audit"
        url = "{strict.url}"
        [endpoints.authentication]
        client_cert = "cert.pem"
        client_key = "key.pem"
        ca_cert = "ca.pem"
    """)
    bell = await open_bell(tmp_path / "taskbell.toml")
    by_name = {"scheme": "mTLS", "client_identity": "ours", "ca_cert": CA_PEM}
    await bell.subscribe("t", {"url": strict.url, "authentication": by_name})
    await bell.publish(status("t"))
    await drain(bell)

    assert strict.callers == [("bell.test", None)] * 2


async def test_an_unusable_identity_is_refused_without_being_shown(bell, open_bell, receiver):
    other_key = CA.issue_cert("other.test").private_key_pem.bytes().decode()
    for fields in ({"client_cert": CERT}, {"client_identity": CERT + other_key}):
        with pytest.raises(InvalidPushConfigError, match="its own unencrypted private key"):
            await bell.subscribe("t", {"url": receiver.url, "authentication": fields})

    bare = "".join(KEY.splitlines()[1:-1])
    endpoint = {"id": "a", "url": receiver.url, "authentication": {"client_key": bare}}
    with pytest.raises(ConfigError, match="BEGIN line") as refused:
        await open_bell(endpoints=[endpoint])
    assert bare[:20] not in str(refused.value)
