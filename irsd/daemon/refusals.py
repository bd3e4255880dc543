"""Refusals that have another cause than bad input, and the message that any refusal becomes."""

from irsd.errors import BadInput
from irsd.wire.messages import Refusal, RefusalCode


class Declined(BadInput):
    """The request may be right, but the daemon cannot meet it now. `code` says why."""

    def __init__(self, code: RefusalCode, reason: str) -> None:
        super().__init__(reason)
        self.code: RefusalCode = code


def refusal(code: RefusalCode, reason: str, seq: int | None = None) -> Refusal:
    return {"type": "reject", "code": code, "reason": reason, "seq": seq}


def refusal_for(error: Exception) -> Refusal:
    """Return the refusal of a command whose handling has raised this."""
    if isinstance(error, Declined):
        return refusal(error.code, str(error))
    if isinstance(error, BadInput):
        return refusal("bad_input", str(error))
    return refusal("internal", repr(error))
