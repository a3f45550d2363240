"""Wire formats and logic shared by motes and the controller. Runs under MicroPython and CPython."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable, TypeVar

    T = TypeVar("T")


def overlay(name: str) -> "Callable[[T], T]":
    """Mark a definition for the overlay `name` of `hil.flashing.layout`. The linker strips the marker."""
    return lambda definition: definition
