"""`[sockets]` and `[metrics]`: closed to other machines unless the config says otherwise."""

from pathlib import Path
from typing import Literal, Self, TypeVar

from pydantic import Field, ValidationInfo, field_validator, model_validator

from irsd.config.base import FilePath, Section, folder_of
from irsd.errors import BadInput
from irsd.wire import addresses, keys
from irsd.wire.client import Client

SOCKETS = ("estimates", "decisions", "control")

C = TypeVar("C", bound=Client)


class SocketsSection(Section):
    estimates: str = addresses.ESTIMATES
    decisions: str = addresses.DECISIONS
    control: str = addresses.CONTROL
    estimates_type: Literal["pull", "sub"] = "pull"
    estimates_connect: bool = False
    estimates_topic: str = ""
    secret_key: FilePath | None = None
    allowed_clients: list[FilePath] = Field(default_factory=list)
    allow_insecure: bool = False

    @field_validator(*SOCKETS)
    @classmethod
    def _address(cls, address: str, info: ValidationInfo) -> str:
        addresses.is_local(address)
        path = address.removeprefix("ipc://")
        if path == address or path.startswith("@"):
            return address
        return f"ipc://{folder_of(info) / path}"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({getattr(self, key) for key in SOCKETS}) < len(SOCKETS):
            raise BadInput("estimates, decisions and control each need an address of their own")
        if (self.secret_key is None) != (not self.allowed_clients):
            raise BadInput("CURVE needs both secret_key and a list of allowed_clients")
        if self.estimates_topic and self.estimates_type != "sub":
            raise BadInput('estimates_topic needs estimates_type = "sub"')
        for key in SOCKETS:
            address = getattr(self, key)
            if not (addresses.is_local(address) or self.secret_key or self.allow_insecure):
                raise BadInput(
                    f"{key} = {address!r} is not a loopback address. Give CURVE keys "
                    "(secret_key and allowed_clients), or set allow_insecure = true"
                )
        return self

    def load_keys(self) -> tuple[bytes, set[bytes]] | None:
        """Return the daemon's secret key, and the public keys that it lets in."""
        if self.secret_key is None:
            return None
        public, secret = keys.read_pair(self.secret_key)
        # Whoever can read the daemon's own key may operate it.
        return secret, {public, *map(keys.read_public, self.allowed_clients)}

    def client(self, key: Path | None = None, timeout_s: float = 5.0) -> Client:
        """Return a client of this daemon: with the daemon's own key, unless given one."""
        return self.client_as(Client, key, timeout_s)

    def client_as(self, kind: type[C], key: Path | None, timeout_s: float) -> C:
        server_key = self.secret_key
        if key is not None:
            if server_key is None:
                raise BadInput("--key is for a daemon with secret_key in [sockets]")
            server_key = server_key.with_suffix(".key")
        return kind(
            self.estimates,
            self.decisions,
            self.control,
            timeout_s=timeout_s,
            server_key=server_key,
            secret_key=key or self.secret_key,
        )


class MetricsSection(Section):
    listen: str = "127.0.0.1:9470"
    allow_insecure: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        host, _ = addresses.split_host(self.listen)
        if not (addresses.is_loopback(host) or self.allow_insecure):
            raise BadInput(
                f"listen = {self.listen!r} is not a loopback address, and metrics have no "
                "authentication. Set allow_insecure = true in [metrics] to open them"
            )
        return self
