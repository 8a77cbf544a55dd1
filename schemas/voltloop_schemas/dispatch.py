"""The dispatcher's advice to the controllers."""

from voltloop_schemas.message import Message

__all__ = ["Dispatch"]


class Dispatch(Message):
    """The result of one optimal power flow."""
