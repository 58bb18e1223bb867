"""Durable push for an agent built on the official a2a-sdk."""

from importlib.util import find_spec

from taskbell.errors import MissingExtraError

if find_spec("a2a") is None:
    raise MissingExtraError("sdk", "taskbell.sdk, which [agent] uses too,")

from taskbell.sdk.push import DurablePush

__all__ = ["DurablePush"]
