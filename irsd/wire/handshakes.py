"""Why a ZeroMQ handshake failed, in words, from the event that a socket's monitor gives."""

import zmq

FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL,
    zmq.EVENT_HANDSHAKE_FAILED_AUTH,
)


def cause_for_server(event: int, value: int, has_keys: bool, peer_type: str) -> str:
    """Return what was wrong with a peer. `peer_type` is the kind of socket that it should have."""
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "its key is not among allowed_clients"
    if value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
        return "it has the wrong server key"
    if value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
        if has_keys:
            return "it has no CURVE key, and this side needs one"
        return "it uses a key, and this side has no secret_key"
    keys = "has no CURVE key" if has_keys else "uses a key"
    return (
        f"its handshake failed. Likely it has the wrong socket type (this takes {peer_type}), "
        f"{keys}, or does not speak ZeroMQ"
    )


def cause_for_client(event: int, value: int, has_keys: bool) -> str | None:
    """Return why a server turned us away, or None if the event does not show that it did."""
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "this device's key is not among its allowed_clients"
    if event != zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
        return None
    if value != zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
        return "what listens there is no edge server, or has another key than server_key"
    if has_keys:
        return "this device uses a key, but the server has no secret_key"
    return "it needs CURVE keys, and this device has none: give server_key and secret_key"
