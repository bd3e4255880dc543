"""The one error that is the user's to mend."""


class BadInput(ValueError):
    """A mistake in an argument, a file or a message. Any other ValueError is a fault of ours."""


def lacking(package: str, extra: str) -> OSError:
    """Return the error for an optional library that is not installed."""
    return OSError(
        f'this needs {package}, of the extra irsd[{extra}]. In a clone: pip install ".[{extra}]"'
    )
