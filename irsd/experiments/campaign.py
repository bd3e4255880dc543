"""What `irsd sweep` does between its passes: --vary, --tag and --run."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from irsd.errors import BadInput
from irsd.files.common.tables import parse_number
from irsd.files.power_logs.sweep_log import OWN_COLUMN, Setting
from irsd.model.values import quoted
from irsd.programs import ProgramFailed, run_program
from irsd.system import split_command

MAX_SETTINGS, MAX_VALUE = 100_000, 200
_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,39}"
_PLACE = re.compile(rf"\{{({_NAME})\}}")


class Campaign:
    """The last of `varied` changes fastest. Raises BadInput before anything is run."""

    def __init__(
        self, vary: Sequence[str], tags: Sequence[str], programs: Sequence[str], timeout_s: float
    ) -> None:
        pairs = [_pair("--vary", text) for text in vary] + [_pair("--tag", text) for text in tags]
        self.names = [name for name, _ in pairs]
        if len({name.lower() for name in self.names}) < len(self.names):
            raise BadInput("each --vary and --tag needs a name of its own")
        self.varied = {name: _values(name, text) for name, text in pairs[: len(vary)]}
        self.tags = {name: _checked(name, text) for name, text in pairs[len(vary) :]}
        if (count := math.prod(map(len, self.varied.values()))) > MAX_SETTINGS:
            raise BadInput(f"--vary makes {count} settings, past the limit of {MAX_SETTINGS}")
        if bool(vary) != bool(programs):
            raise BadInput(
                '--vary and --run "PROGRAM {NAME}" go together. '
                "To change the bench by hand, use --tag and --append"
            )
        self._programs, self._timeout_s = list(map(self._arguments, programs)), timeout_s
        self._last_run: dict[int, list[str]] = {}

    def settings(self) -> Iterator[Setting]:
        for values in itertools.product(*self.varied.values()):
            yield dict(zip(self.varied, values, strict=True)) | self.tags

    def set_up(self, setting: Setting) -> None:
        """Run each program. Of several, one whose arguments stay the same is not run again."""
        for number, words in enumerate(self._programs):
            arguments = [_PLACE.sub(lambda place: setting[place[1]], word) for word in words]
            is_needed = len(self._programs) == 1 or arguments == words
            if is_needed or self._last_run.get(number) != arguments:
                try:
                    run_program(arguments, self._timeout_s)
                except ProgramFailed as error:
                    raise OSError(f"--run {' '.join(arguments)}: {error}") from error
                self._last_run[number] = arguments

    def _arguments(self, command: str) -> list[str]:
        try:
            words = split_command(command)
        except ValueError as error:
            raise BadInput(f"--run {quoted(command)}: {error}") from error
        if not words:
            raise BadInput("--run needs a program")
        if unknown := [name for name in _PLACE.findall(command) if name not in self.names]:
            raise BadInput(f"--run has {{{unknown[0]}}}, which is no --vary and no --tag")
        if styled := [name for name in self.names if re.search(rf"\{{{name}[:!]", command)]:
            raise BadInput(f"--run takes {{{styled[0]}}} as it stands, with no format")
        return words


def _pair(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and re.fullmatch(_NAME, name)):
        raise BadInput(f"{flag} {quoted(text)} is not NAME=…, with a name of letters, digits and _")
    if OWN_COLUMN.fullmatch(name.lower()):
        raise BadInput(f"{flag} {name}: the log has such a column already, so choose another name")
    return name, value


def _checked(name: str, value: str) -> str:
    if not (value := value.strip()) or not value.isprintable() or len(value) > MAX_VALUE:
        raise BadInput(f"a value of {name} must be 1 to {MAX_VALUE} printable characters")
    return value


def _values(name: str, text: str) -> list[str]:
    if "," in text or parse_number(text.partition(":")[0]) is None or ":" not in text:
        values = [_checked(name, value) for value in text.split(",")]
        if len({value if (n := parse_number(value)) is None else n for value in values}) < len(
            values
        ):
            raise BadInput(f"--vary {name} has a value twice: use --repeats")
        return values
    try:
        first, last, step = map(Decimal, text.split(":"))
        steps = (last - first) / step
        is_sound = step.is_finite() and abs(step.adjusted()) < 30 and 0 <= steps < MAX_SETTINGS
    except (ValueError, ArithmeticError):
        is_sound = False
    if not is_sound:
        raise BadInput(
            f"--vary {name}={text} is not FROM:TO:STEP, with up to {MAX_SETTINGS} steps that lead "
            "from the first to the second, as in -60:60:5"
        )
    return [f"{(first + n * step + 0).normalize():f}" for n in range(int(steps) + 1)]
