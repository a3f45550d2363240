"""Translate a board's traceback into source names and lines."""

import re

from hil.flashing.linker.program import FunctionInfo, LinkedFile

_FRAME = re.compile(r'File "([^"]*)", line (\d+), in (\S+)')


def symbolicate(traceback: str, files: dict[str, LinkedFile]) -> str:
    """Rewrite the frames of `traceback`. `files` is keyed by the file names that the board prints.

    In a file without line numbers, several functions may share a frame's short name. Only those that
    the previous frame can call are listed.
    """
    callers: list[FunctionInfo] = []

    def format_frame(match: re.Match[str]) -> str:
        nonlocal callers
        file = files.get(match[1])
        if file is None:
            return match[0]
        candidates = file.functions.get(match[3], [])
        callees = [callee for callee in candidates if any(caller.may_call(callee) for caller in callers)]
        callers = callees or candidates or callers
        if origin := file.source_map.get(int(match[2])):
            return f'File "{origin[0].replace(".", "/")}.py", line {origin[1]}'
        return "In " + (" or ".join(callee.name for callee in callees or candidates) or match[3])

    return _FRAME.sub(format_frame, traceback)
