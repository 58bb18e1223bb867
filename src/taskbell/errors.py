"""Every exception that Taskbell raises.

TaskbellError
├── ConfigError
│   └── MissingExtraError
├── InputError
│   ├── InvalidEventError
│   ├── InvalidPushConfigError
│   ├── AddressRefusedError
│   ├── LimitExceededError
│   └── ConflictError
├── VerificationError
├── NotFoundError
├── UnavailableError
│   ├── StoreUnavailableError
│   └── KeysUnavailableError
└── RemoteError
    ├── AgentUnreachableError
    ├── AgentCardError
    └── AgentRpcError
"""

from typing import Literal


class TaskbellError(Exception):
    """`code` and `status` are what an HTTP route answers with."""

    code = "internal_error"
    status = 500


class ConfigError(TaskbellError):
    """The operator's settings can't be used."""

    code = "invalid_settings"


class MissingExtraError(ConfigError, ImportError):
    def __init__(self, extra: str, feature: str) -> None:
        super().__init__(f'{feature} needs the "{extra}" extra: pip install "taskbell[{extra}]"')


class InputError(TaskbellError, ValueError):
    """What the caller gave can't be accepted. Nothing was stored."""

    code = "invalid_request"
    status = 400


class InvalidEventError(InputError):
    code = "invalid_event"


class InvalidPushConfigError(InputError):
    code = "invalid_push_config"


class AddressRefusedError(InputError):
    """The egress guard doesn't let us connect there."""

    code = "address_refused"


class LimitExceededError(InputError):
    code = "limit_exceeded"

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


class ConflictError(InputError):
    code = "conflict"
    status = 409


Failure = Literal["credential", "unsigned", "signature", "expired", "jwt"]


class VerificationError(TaskbellError):
    """A webhook failed a check. `failure` says which kind; the message is for the operator."""

    code = "verification_failed"
    status = 401

    def __init__(self, message: str, failure: Failure = "credential") -> None:
        super().__init__(message)
        self.failure = failure


class NotFoundError(TaskbellError, LookupError):
    code = "not_found"
    status = 404


class UnavailableError(TaskbellError):
    """Something we depend on is out of reach. The same call may succeed later."""

    code = "unavailable"
    status = 503


class StoreUnavailableError(UnavailableError):
    code = "store_unavailable"


class KeysUnavailableError(UnavailableError):
    """A key set, a token or a stored secret can't be had."""

    code = "keys_unavailable"


class RemoteError(TaskbellError):
    """A call to another agent failed."""

    code = "remote_error"
    status = 502


class AgentUnreachableError(RemoteError):
    code = "agent_unreachable"


class AgentCardError(RemoteError):
    code = "bad_agent_card"


class AgentRpcError(RemoteError):
    """The agent refused the call. `rpc_code` is its JSON-RPC error code, if it gave one."""

    code = "agent_rpc_error"

    def __init__(self, message: str, rpc_code: int | None = None) -> None:
        super().__init__(message)
        self.rpc_code = rpc_code
