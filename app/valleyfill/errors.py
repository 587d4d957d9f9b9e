"""The two ways in which a command fails. Each is shown as one message, never as a traceback."""


class InputError(ValueError):
    """Bad usage or input: exit code 2. The message names the cause and what would mend it."""


class RunError(RuntimeError):
    """A failure while running: exit code 1."""
