"""`[sockets]`, `[edge]` and `[metrics]`: closed to other machines unless the config opens them."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from irsd.config.base import FilePath, Section, folder_of
from irsd.errors import BadInput, Misconfigured
from irsd.model.values import quoted
from irsd.system import usable_cores
from irsd.wire import addresses, keys

# The daemon's three sockets, as the keys of `[sockets]`.
SOCKETS = ("estimates", "decisions", "control")
# The most worker processes of an edge server.
MAX_WORKERS = 256
# The most functions that an edge server offers.
MAX_FUNCTIONS = 64
# The built-in ways in which an edge server shares the link among devices.
POLICIES = ("auto", "turns", "together")


def _beside_config(address: str, info: ValidationInfo) -> str:
    """Check a ZeroMQ address, and start the path of an ipc:// one from the config's folder."""
    addresses.is_local(address)  # raises if it is malformed
    if not address.startswith("ipc://") or address.startswith("ipc://@"):  # @ is for no file
        return address
    path = folder_of(info) / address.removeprefix("ipc://")
    return f"ipc://{path}"


Address = Annotated[str, AfterValidator(_beside_config)]


class _Secured(Section):
    """The keys that open ZeroMQ sockets to other machines. CURVE is ZeroMQ's encryption."""

    secret_key: FilePath | None = None
    allowed_clients: list[FilePath] = Field(default_factory=list)
    allow_insecure: bool = False

    def load_keys(self) -> tuple[bytes, set[bytes]] | None:
        """Return the server's secret key, and the public keys that it lets in."""
        if self.secret_key is None:
            return None
        public, secret = keys.read_pair(self.secret_key)
        # Whoever can read the server's own key may use it.
        return secret, {public, *map(keys.read_public, self.allowed_clients)}

    def _check_secured(self, *address_keys: str) -> None:
        """Refuse an address that other machines reach, without CURVE or `allow_insecure`."""
        has_secret_key = self.secret_key is not None
        if has_secret_key != bool(self.allowed_clients):
            raise BadInput("CURVE needs both secret_key and a list of allowed_clients")
        for key in address_keys:
            address = getattr(self, key)
            if not (addresses.is_local(address) or has_secret_key or self.allow_insecure):
                raise Misconfigured(
                    f"{key} = {address!r} is not a loopback address, so it needs CURVE keys "
                    "(secret_key and allowed_clients). To let anyone in without keys",
                    "allow_insecure = true",
                )


class EdgeSection(_Secured):
    """`[edge]`: the server that computes what devices offload."""

    listen: Address = addresses.EDGE
    function: str | list[str] | None = None
    workers: int | None = Field(default=None, ge=1, le=MAX_WORKERS)
    executor: str | None = None
    policy: str | None = None
    item_timeout_s: float | None = Field(default=None, gt=0, le=86_400)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_secured("listen")
        if self.policy is not None and self.policy not in POLICIES and ":" not in self.policy:
            raise BadInput(
                f"policy = {quoted(self.policy)} is not 'auto', 'turns' or 'together', "
                "nor the MODULE:NAME of a function of your own"
            )
        if len(self.functions) > MAX_FUNCTIONS:
            raise BadInput(
                f"function lists {len(self.functions)}, past the limit of {MAX_FUNCTIONS}"
            )
        return self

    @property
    def functions(self) -> list[str]:
        """The names in `function`, each once."""
        if isinstance(self.function, str):
            return [self.function] if self.function else []
        return list(dict.fromkeys(self.function or ()))

    @property
    def count(self) -> int:
        """How many items are computed at a time: `workers`, or else one for each core."""
        return self.workers or min(usable_cores(), MAX_WORKERS)


class SocketsSection(_Secured):
    """`[sockets]`: where the daemon takes estimates and commands, and publishes decisions."""

    estimates: Address = addresses.ESTIMATES
    decisions: Address = addresses.DECISIONS
    control: Address = addresses.CONTROL
    estimates_type: Literal["pull", "sub"] = "pull"
    estimates_connect: bool = False
    estimates_topic: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({getattr(self, key) for key in SOCKETS}) < len(SOCKETS):
            raise BadInput("estimates, decisions and control each need an address of their own")
        if self.estimates_topic and self.estimates_type != "sub":
            raise Misconfigured(
                "only a subscriber has an estimates_topic", 'estimates_type = "sub"'
            )
        self._check_secured(*SOCKETS)
        return self


class MetricsSection(Section):
    """`[metrics]`: where the daemon serves its metrics over HTTP."""

    listen: str = "127.0.0.1:9470"
    allow_insecure: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        host, _ = addresses.split_host(self.listen)
        if not (addresses.is_loopback(host) or self.allow_insecure):
            raise Misconfigured(
                f"listen = {self.listen!r} is not a loopback address, and metrics have no "
                "authentication. To let anyone read them",
                "allow_insecure = true",
            )
        return self


# With `first_port`, each address that the config leaves out is so far after that.
PORT_OFFSETS = {
    ("sockets", "estimates"): 0,
    ("sockets", "decisions"): 1,
    ("sockets", "control"): 2,
    ("metrics", "listen"): 3,
    ("edge", "listen"): 10,  # the emulated uplinks follow it
}
PAGE_PORT_OFFSET = 4
PORTS_OF_A_BENCH = 100


def with_ports(table: dict[str, Any]) -> dict[str, Any]:
    """Return a config's table with the addresses that its `first_port` stands for."""
    if "first_port" not in table:
        return table
    first_port = table["first_port"]
    highest = 2**16 - PORTS_OF_A_BENCH
    if type(first_port) is not int or not 0 < first_port <= highest:
        raise BadInput(f"first_port = {quoted(first_port)} is no whole number from 1 to {highest}")
    filled = dict(table)
    for (section, key), offset in PORT_OFFSETS.items():
        scheme = "" if section == "metrics" else "tcp://"
        keys = filled.get(section, {})
        if isinstance(keys, dict):
            filled[section] = {key: f"{scheme}127.0.0.1:{first_port + offset}", **keys}
    return filled
