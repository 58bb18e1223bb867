"""The only HTTP client. It follows no redirect, keeps no cookie and ignores ambient proxies."""

import asyncio
import socket
import ssl
from collections.abc import Mapping
from contextvars import ContextVar
from ipaddress import ip_address
from typing import Any, Literal

import aiohttp
import msgspec
from aiohttp.abc import AbstractResolver
from yarl import URL

from taskbell.egress.policy import Address, Policy, literal_address
from taskbell.errors import AddressRefusedError, UnavailableError
from taskbell.text import printable

Stage = Literal["dns", "connect", "tls", "certificate", "answer", "stale"]

CONNECT_TIMEOUT = 10.0
MOST_IDLE = 256
_LOOKUP_TIMEOUT = 2.0
_NO_DEADLINE = aiohttp.ClientTimeout(total=None, connect=CONNECT_TIMEOUT)


class TransportError(UnavailableError):
    """No answer came. The stage `stale` means that a kept-alive connection had been closed."""

    def __init__(self, stage: Stage, message: str) -> None:
        super().__init__(message)
        self.stage = stage


class Response(msgspec.Struct):
    status: int
    headers: Mapping[str, str]
    body: bytes
    #: False if the body was longer than the caller wanted, or broke off.
    whole: bool


class _Dial(msgspec.Struct):
    """One request's dealings with the socket factory, which aiohttp calls with no context."""

    url: URL
    policy: Policy | None
    opened: bool = False
    refusal: str | None = None


_dial: ContextVar[_Dial] = ContextVar("dial")


def _open_socket(info: tuple[Any, ...]) -> socket.socket:
    """Judges the very address about to be dialled, so a name can't change after its check."""
    family, kind, protocol, _, (address, *_) = info
    dial = _dial.get()
    if dial.policy is not None:
        refusal = dial.policy.refusal(dial.url.scheme, dial.url.raw_host or "", _address(address))
        if refusal:
            dial.refusal = refusal
            raise OSError(refusal)  # The connector goes on to the name's other addresses.
    dial.opened = True
    return socket.socket(family, kind, protocol)


def _address(text: str) -> Address:
    return ip_address(text.partition("%")[0])


class _Connector(aiohttp.TCPConnector):
    """aiohttp keeps every idle connection; with many origins that would use up the sockets."""

    def _release(self, key: Any, protocol: Any, *, should_close: bool = False) -> None:
        crowded = sum(map(len, self._conns.values())) >= MOST_IDLE
        super()._release(key, protocol, should_close=should_close or crowded)


class Egress:
    def __init__(
        self, policy: Policy, proxy: str | None = None, resolver: AbstractResolver | None = None
    ) -> None:
        self.policy = policy
        self._proxy = URL(proxy) if proxy else None
        self._resolver = resolver
        # Apart, so that a guarded request never rides on a connection that skipped the guard.
        self._sessions: dict[bool, aiohttp.ClientSession] = {}

    async def close(self) -> None:
        while self._sessions:
            await self._sessions.popitem()[1].close()

    async def resolve(self, host: str) -> list[Address]:
        """The host's addresses; none if it doesn't resolve just now."""
        if address := literal_address(host):
            return [address]
        try:
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                found = await self._get_resolver().resolve(host, 0, socket.AF_UNSPEC)
        except (OSError, UnicodeError):
            return []
        return [_address(entry["host"]) for entry in found]

    async def check(self, url: URL) -> None:
        """Raises AddressRefusedError unless the guard would let some address of `url` through."""
        host = url.raw_host or ""
        if self.policy.allowed.covers(host):
            return
        addresses: list[Address | None] = [*await self.resolve(host)]
        refusals = [self.policy.refusal(url.scheme, host, a) for a in addresses or [None]]
        # A proxy picks the address, so there one refused address is one too many.
        if any(refusals) if self._proxy else all(refusals):
            raise AddressRefusedError(next(filter(None, refusals)))

    async def request(
        self,
        method: str,
        url: URL,
        *,
        trusted: bool,
        deadline: float,
        max_bytes: int,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> Response:
        """Sends one request. `deadline` is on the event loop's clock and covers all of it."""
        dial = _Dial(url, None if trusted or self._proxy else self.policy)
        context = _dial.set(dial)
        response: Response | None = None
        try:
            async with asyncio.timeout_at(deadline):
                if self._proxy and not trusted:
                    await self.check(url)
                async with self._session(trusted).request(
                    method,
                    url,
                    data=body,
                    headers=headers,
                    allow_redirects=False,
                    ssl=tls or True,
                    proxy=self._proxy,
                ) as answer:
                    response = Response(answer.status, answer.headers, b"", whole=False)
                    await _read(answer.content, response, max_bytes)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            if response is None:  # Once there is a status, a broken body doesn't undo it.
                raise _translate(error, dial) from None
        finally:
            _dial.reset(context)
        return response

    def _get_resolver(self) -> AbstractResolver:
        self._resolver = self._resolver or aiohttp.ThreadedResolver()
        return self._resolver

    def _session(self, trusted: bool) -> aiohttp.ClientSession:
        if trusted not in self._sessions:
            self._sessions[trusted] = aiohttp.ClientSession(
                # The dispatcher bounds what is in flight; a limit here would queue unfairly.
                connector=_Connector(
                    limit=0, resolver=self._get_resolver(), socket_factory=_open_socket
                ),
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=_NO_DEADLINE,
                auto_decompress=False,
                headers={"Accept-Encoding": "identity", "User-Agent": "Taskbell"},
            )
        return self._sessions[trusted]


async def _read(content: aiohttp.StreamReader, response: Response, max_bytes: int) -> None:
    received = bytearray()
    try:
        while len(received) <= max_bytes and not content.at_eof():
            received += await content.read(max_bytes + 1 - len(received))
        response.whole = len(received) <= max_bytes
    finally:
        response.body = bytes(received[:max_bytes])


def _translate(error: Exception, dial: _Dial) -> Exception:
    """aiohttp's own messages can quote the URL, and with it a secret; these never do."""
    host = f"{dial.url.raw_host}:{dial.url.port}"
    match error:
        case _ if dial.refusal and not dial.opened:
            return AddressRefusedError(dial.refusal)
        case aiohttp.InvalidURL():
            return AddressRefusedError(f"{host} is not a usable address; write it the usual way")
        case aiohttp.ClientConnectorDNSError():
            return TransportError("dns", f"{dial.url.raw_host} doesn't resolve")
        case aiohttp.ClientConnectorCertificateError():
            why = getattr(error.certificate_error, "verify_message", "it is not valid")
            remedy = "for a private CA, set authentication.ca_cert"
            return TransportError("certificate", f"{host}'s certificate failed: {why}; {remedy}")
        case aiohttp.ClientSSLError():
            why = getattr(error.os_error, "reason", None) or "no reason given"
            return TransportError("tls", f"TLS with {host} failed: {why}")
        case aiohttp.ClientConnectorError():
            why = _describe(error.os_error)
            return TransportError("connect", f"can't connect to {error.host}:{error.port}: {why}")
        case aiohttp.ConnectionTimeoutError():
            return TransportError("connect", f"can't connect to {host}: timed out")
        case aiohttp.ClientHttpProxyError():
            return TransportError("connect", f"the proxy answered {error.status} for {host}")
        case TimeoutError():
            return TransportError("answer", f"{host} didn't answer before the deadline (timeout)")
        case aiohttp.ClientConnectionError() | OSError():
            stage: Stage = "connect" if dial.opened else "stale"
            return TransportError(stage, f"{host} closed the connection without an answer")
        case ValueError():
            return AddressRefusedError(f"the user info in the URL for {host} can't be sent")
    return TransportError("answer", f"{host} answered with something that is not HTTP")


def _describe(error: OSError) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return printable(error.strerror or str(error) or type(error).__name__)
