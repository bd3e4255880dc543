"""The one error that is the user's to mend."""


class BadInput(ValueError):
    """A mistake in an argument, a file or a message. Any other ValueError is a fault of ours."""
