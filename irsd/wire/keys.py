"""CURVE keys, in ZeroMQ's certificate files."""

import os
import re
from pathlib import Path

import zmq
import zmq.auth

from irsd.errors import BadInput

# A key is 32 bytes, written as 40 characters of Z85.
_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def write_pair(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key and STEM.key_secret, the second for its owner alone."""
    public = Path(f"{stem}.key")
    secret = Path(f"{stem}.key_secret")
    for path in (public, secret):
        if path.exists():
            raise BadInput(f"{path} exists, and a key is never overwritten")
    stem.parent.mkdir(parents=True, exist_ok=True)
    os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))  # private before it holds a key
    zmq.auth.create_certificates(stem.parent, stem.name)
    return public, secret


def read_public(path: str | Path) -> bytes:
    """Return the public key of a .key or a .key_secret file."""
    return _read(path)[0]


def read_pair(path: str | Path) -> tuple[bytes, bytes]:
    """Return the public and the secret key of a .key_secret file."""
    public, secret = _read(path)
    if secret is None:
        raise BadInput(f"{path} holds no secret key: give the .key_secret file")
    return public, secret


def of_client(
    server_key: str | Path | None, secret_key: str | Path | None
) -> tuple[bytes, bytes, bytes] | None:
    """Return the server's public key and the client's public and secret one, or None."""
    if server_key is None and secret_key is None:
        return None
    if server_key is None or secret_key is None:
        raise BadInput("server_key and secret_key go together")
    return (read_public(server_key), *read_pair(secret_key))


def _read(path: str | Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except OSError as error:
        raise BadInput(f"cannot read the key {path}: {error.strerror or 'no such file'}") from error
    except (ValueError, IndexError):
        public = b""  # which is refused below
        secret = None
    if not all(_KEY.fullmatch(key) for key in (public, secret) if key is not None):
        raise BadInput(f"{path} is not a key file. `irsd keygen` makes one")
    return public, secret
