"""The error that marks a user's mistake."""


class InputError(ValueError):
    """A file, setting or argument that cannot be used. The command line prints it and exits with 2."""
