"""Errors that carry their remedy as data, so that Python and the command each word it their way."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Option(NamedTuple):
    """An argument that would settle a doubt.

    Attributes:
        name: The keyword. With hyphens for underscores, it is also the command's flag.
        value: What to give it. `...` leaves that to the user.
        when: The case in which it is right, as in "if they are minutes".
    """

    name: str
    value: Any = ...
    when: str = ""


def as_keyword(option: Option) -> str:
    return f"{option.name}={option.value!r}".replace("Ellipsis", "...")


class AdviceError(ValueError):
    """Input that cannot be used as it stands, but could with one of `options`."""

    options: tuple[Option, ...] = ()

    def __init__(self, cause: str, *options: Option) -> None:
        super().__init__(cause)
        self.cause, self.options = cause, options

    def worded(self, spell: Callable[[Option], str]) -> str:
        remedies = ", or ".join(f"{spell(each)} {each.when}".rstrip() for each in self.options)
        return f"{self.cause}; give {remedies}" if remedies else self.cause

    def __str__(self) -> str:
        return self.worded(as_keyword)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is pickled as what the manual calls it."""
        return ValueError, (str(self),)
