"""The exceptions that ionocal raises on purpose."""

from collections.abc import Iterable


class IonocalError(Exception):
    """A failure with a message that is complete as it stands. The command exits with 1."""


class InputError(IonocalError):
    """Bad usage or input. The message names the file, the cause and the remedy. Exit 2."""


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, and count those that are too many to show."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
