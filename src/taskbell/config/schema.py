"""Every setting and its default. The names are those of `taskbell.toml`."""

from typing import Any, Literal

import msgspec
from msgspec import field


class Seconds(float):
    """Written as `30`, `"30s"` or `"1.5m"`."""


class Size(int):
    """Written as `65536` or `"10MiB"`."""


class Count(int):
    """One or more."""


class Rate:
    """Written as `"10/s"`."""

    def __init__(self, count: float, period: float) -> None:
        self.count = count
        self.interval = period / count


class Section(msgspec.Struct, frozen=True, kw_only=True):
    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"  # Most hold a secret.


Retry = str | tuple[Seconds, ...] | None


class Server(Section, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: int = 8750
    workers: Count = Count(1)
    public_url: str | None = None
    api_keys: tuple[str, ...] = ()

    @property
    def listening_url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}"


class Store(Section, frozen=True, kw_only=True):
    url: str = ".taskbell/taskbell.db"
    retention: Seconds = Seconds(30 * 86400)
    secret_keys: tuple[str, ...] = ()


class Egress(Section, frozen=True, kw_only=True):
    allow: tuple[str, ...] = ()
    only: bool = False
    proxy: str | None = None
    challenge: bool = False


class Delivery(Section, frozen=True, kw_only=True):
    timeout: Seconds = Seconds(15)
    handler_timeout: Seconds = Seconds(300)
    retry: Retry = None
    content_type: Literal["application/a2a+json", "application/json"] = "application/a2a+json"
    in_flight: Count = Count(512)
    in_flight_per_origin: Count = Count(128)
    shutdown_timeout: Seconds = Seconds(5)


class Limits(Section, frozen=True, kw_only=True):
    body: Size = Size(10 * 2**20)
    body_timeout: Seconds = Seconds(15)
    nesting: Count = Count(128)
    batch: Count = Count(10_000)
    configs_per_task: Count = Count(100)


class Log(Section, frozen=True, kw_only=True):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Sending(Section, frozen=True, kw_only=True):
    """How to send to a URL that the operator chose."""

    dialect: str | None = None
    token: str | None = None
    secret: tuple[str, ...] | None = None
    endpoint_id: str | None = None
    authentication: dict[str, Any] | None = None
    headers: dict[str, str] = {}
    retry: Retry = None
    rate: Rate | None = None


class Endpoint(Sending, frozen=True, kw_only=True):
    id: str
    url: str
    events: tuple[str, ...] | None = None
    enabled: bool = True


class Verify(Section, frozen=True, kw_only=True):
    none: bool = False
    token: tuple[str, ...] | None = None
    bearer: tuple[str, ...] | None = None
    basic: tuple[str, ...] | None = None
    api_key: tuple[str, ...] | None = None
    api_key_header: str = "X-API-Key"
    secret: tuple[str, ...] | None = None
    endpoint_id: str | None = None
    keys: str | None = None
    max_age: Seconds | None = None
    #: The token that `dispatch` made for the task.
    callback: bool = False


class A2APush(Section, frozen=True, kw_only=True):
    expected_iss: str | None = None
    expected_aud: str | None = None
    jwks_url: str | None = None
    inline_jwks: Any = None
    expected_token: tuple[str, ...] | None = None
    algorithm: tuple[str, ...] = ()
    single_use: bool = True
    auth_scheme: Literal["jwt", "bearer"] = "jwt"


class Match(Section, frozen=True, kw_only=True):
    events: tuple[str, ...] = ("*",)


class Trigger(Section, frozen=True, kw_only=True):
    id: str
    path: str | None = None
    dialect: str = "auto"
    match: Match = field(default_factory=Match)
    handler: str | None = None
    verify: Verify | None = None
    a2a_push: A2APush | None = None
    forward: Sending | None = None
    rate: Rate | None = None
    retry: Retry = None
    timeout: Seconds | None = None
    # As a Harn manifest has them.
    kind: Literal["webhook", "a2a-push"] = "webhook"
    provider: str | None = None


class Secret(Section, frozen=True, kw_only=True):
    """What a client's push config may ask for by name, and the hosts it may then be sent to."""

    name: str
    hosts: tuple[str, ...]
    value: str | None = None
    client_cert: str | None = None
    client_key: str | None = None


class Remote(Section, frozen=True, kw_only=True):
    """The credentials for calling the agent at `host`."""

    host: str
    authentication: dict[str, Any] | None = None
    headers: dict[str, str] = {}


class Skill(Section, frozen=True, kw_only=True):
    id: str
    name: str
    description: str = ""
    tags: tuple[str, ...] = ()


class Agent(Section, frozen=True, kw_only=True):
    executor: str
    name: str = "Agent"
    description: str = ""
    version: str = "1.0.0"
    skills: tuple[Skill, ...] = ()
    api_keys: dict[str, str] = {}
    public: bool = False


class Git(Section, frozen=True, kw_only=True):
    repo_id: str | None = None
    #: Whose committed tree names the endpoints and the keys. By default, the default branch.
    branch: str | None = None
    rate: Rate | None = None


class Settings(Section, frozen=True, kw_only=True):
    server: Server = field(default_factory=Server)
    store: Store = field(default_factory=Store)
    egress: Egress = field(default_factory=Egress)
    delivery: Delivery = field(default_factory=Delivery)
    limits: Limits = field(default_factory=Limits)
    log: Log = field(default_factory=Log)
    endpoints: tuple[Endpoint, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    secrets: tuple[Secret, ...] = ()
    remotes: tuple[Remote, ...] = ()
    agent: Agent | None = None
    git: Git = field(default_factory=Git)
    # Not settings: where they came from.
    _file: str | None = None
    _folder: str = "."

    @property
    def file(self) -> str | None:
        return self._file

    @property
    def folder(self) -> str:
        """Where relative paths and handler modules are found."""
        return self._folder
