"""How long stages tell their caller where they are."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the stage's name, the work done and the work in all."""


def silent(stage: str, done: int, total: int) -> None:
    """The default: report nothing."""
