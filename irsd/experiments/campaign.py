"""The settings that a sweep is repeated at, and the user's programs that set the bench to each.

These are the flags --vary, --tag and --run of `irsd sweep`. A *setting* gives a value to each
varied name and each tag, as in {"angle_deg": "30", "room": "lab"}.
"""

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

# The most settings in one campaign.
MAX_SETTINGS = 100_000
# The most characters in one value.
MAX_VALUE_LENGTH = 200
# A step's power of ten stays under this, since values are written without an exponent.
MAX_STEP_EXPONENT = 30

_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,39}"
# In the command of --run, {NAME} stands for that name's value.
_PLACEHOLDER = re.compile(rf"\{{({_NAME})\}}")


class Campaign:
    """All the settings of a sweep. A mistake in the flags raises BadInput before anything runs."""

    def __init__(
        self, vary: Sequence[str], tags: Sequence[str], programs: Sequence[str], timeout_s: float
    ) -> None:
        varied_pairs = [_name_and_value("--vary", text) for text in vary]
        tag_pairs = [_name_and_value("--tag", text) for text in tags]
        self.names = [name for name, _ in varied_pairs + tag_pairs]
        if len({name.lower() for name in self.names}) < len(self.names):
            raise BadInput("each --vary and --tag needs a name of its own")

        self.varied = {name: _varied_values(name, text) for name, text in varied_pairs}
        self.tags = {name: _checked_value(name, text) for name, text in tag_pairs}
        count = math.prod(len(values) for values in self.varied.values())
        if count > MAX_SETTINGS:
            raise BadInput(f"--vary makes {count} settings, past the limit of {MAX_SETTINGS}")
        if bool(vary) != bool(programs):
            raise BadInput(
                '--vary and --run "PROGRAM {NAME}" go together. '
                "To change the bench by hand, use --tag and --append"
            )

        self._templates = [self._checked_template(command) for command in programs]
        self._timeout_s = timeout_s
        self._last_arguments: dict[int, list[str]] = {}  # by the program's index

    def settings(self) -> Iterator[Setting]:
        """Yield every combination of the varied values. The last name changes fastest."""
        for values in itertools.product(*self.varied.values()):
            yield dict(zip(self.varied, values, strict=True)) | self.tags

    def set_up(self, setting: Setting) -> None:
        """Run the programs for a setting. Of several, one is skipped if its values are the same."""
        for index, template in enumerate(self._templates):
            arguments = [_filled_in(word, setting) for word in template]
            runs_every_time = len(self._templates) == 1 or arguments == template
            if not runs_every_time and arguments == self._last_arguments.get(index):
                continue
            try:
                run_program(arguments, self._timeout_s)
            except ProgramFailed as error:
                raise OSError(f"--run {' '.join(arguments)}: {error}") from error
            self._last_arguments[index] = arguments

    def _checked_template(self, command: str) -> list[str]:
        """Return the words of a --run, with the placeholders still in them."""
        try:
            words = split_command(command)
        except ValueError as error:
            raise BadInput(f"--run {quoted(command)}: {error}") from error
        if not words:
            raise BadInput("--run needs a program")
        for name in _PLACEHOLDER.findall(command):
            if name not in self.names:
                raise BadInput(f"--run has {{{name}}}, which is no --vary and no --tag")
        for name in self.names:
            if re.search(rf"\{{{name}[:!]", command):  # as in {angle:.1f}
                raise BadInput(f"--run takes {{{name}}} as it stands, with no format")
        return words


def _filled_in(word: str, setting: Setting) -> str:
    return _PLACEHOLDER.sub(lambda placeholder: setting[placeholder[1]], word)


def _name_and_value(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not re.fullmatch(_NAME, name):
        raise BadInput(f"{flag} {quoted(text)} is not NAME=…, with a name of letters, digits and _")
    if OWN_COLUMN.fullmatch(name.lower()):
        raise BadInput(f"{flag} {name}: the log has such a column already, so choose another name")
    return name, value


def _checked_value(name: str, text: str) -> str:
    value = text.strip()
    if not value or not value.isprintable() or len(value) > MAX_VALUE_LENGTH:
        raise BadInput(f"a value of {name} must be 1 to {MAX_VALUE_LENGTH} printable characters")
    return value


def _varied_values(name: str, text: str) -> list[str]:
    """Return the values of a range FROM:TO:STEP, or of a list A,B,C."""
    starts_with_number = parse_number(text.partition(":")[0]) is not None
    if starts_with_number and ":" in text and "," not in text:
        return _range_values(name, text)
    return _listed_values(name, text)


def _listed_values(name: str, text: str) -> list[str]:
    values = [_checked_value(name, value) for value in text.split(",")]
    distinct: set[str | float] = set()
    for value in values:
        number = parse_number(value)  # so that 1 and 1.0 are one value
        distinct.add(value if number is None else number)
    if len(distinct) < len(values):
        raise BadInput(f"--vary {name} has a value twice: use --repeats")
    return values


def _range_values(name: str, text: str) -> list[str]:
    """Step in decimals, so that three steps of 0.1 give 0.3 exactly."""
    try:
        first, last, step = map(Decimal, text.split(":"))
        steps = (last - first) / step
        is_usable_step = step.is_finite() and abs(step.adjusted()) < MAX_STEP_EXPONENT
        is_range = is_usable_step and 0 <= steps < MAX_SETTINGS
    except (ValueError, ArithmeticError):
        is_range = False
    if not is_range:
        raise BadInput(
            f"--vary {name}={text} is not FROM:TO:STEP, with up to {MAX_SETTINGS} steps that lead "
            "from the first to the second, as in -60:60:5"
        )
    # Adding 0 turns a -0 into 0.
    values = [first + index * step + 0 for index in range(int(steps) + 1)]
    return [f"{value.normalize():f}" for value in values]
