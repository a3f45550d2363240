"""Board features that the unix port lacks. These files run under MicroPython only."""
