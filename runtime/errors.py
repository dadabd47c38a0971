"""Errors that reach the user as one line, which names the cause and the fix."""


class Failure(Exception):
    """The work could not be done."""

    exit_status = 1


class InputError(Failure, ValueError):
    """A setting, an argument or a file is wrong."""

    exit_status = 2
