import pytest

from tests.auth.issuer import Issuer
from tests.support.sending import send
from tests.support.triggers import open_door

__all__ = ["open_door", "send"]


@pytest.fixture
async def issuer():
    async with Issuer().serving() as issuer:
        yield issuer
