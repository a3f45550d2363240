"""Link the firmware's modules into a few small files for a board.

MicroPython keeps every name, constant and module of a program on its heap, and reloads each file after
a deep sleep. The source is written for readability, and these passes make it fit:

    symbols   strip type-checking code, resolve imports, and inline constants
    pruning   eliminate dead code
    names     assign short names, which classes and functions share
    overlays  move code marked with `@overlay` into files that are loaded on demand
    program   merge the other modules into files, and record each function's origin
"""

from hil.flashing.linker.program import Layout, LinkedFile, link_program
from hil.flashing.linker.tracebacks import symbolicate

__all__ = ["Layout", "LinkedFile", "link_program", "symbolicate"]
