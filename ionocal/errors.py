"""The exceptions that ionocal raises on purpose."""


class IonocalError(Exception):
    """A failure with a message that is complete as it stands. The command exits with 1."""


class InputError(IonocalError):
    """Bad usage or input. The message names the file, the cause and the remedy. Exit 2."""
