from tests.support.sending import send
from tests.support.triggers import open_door

__all__ = ["open_door", "send"]
