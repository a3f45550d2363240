"""Formats a blank board, and writes each file under a temporary name and renames it, as flashing does."""

import os

import vfs
from flashbdev import bdev


def main(request):
    try:
        vfs.mount(bdev, "/")
    except OSError:
        vfs.VfsLfs2.mkfs(bdev)
        vfs.mount(bdev, "/")
        with open("/boot.py", "w") as file:
            file.write("# MicroPython creates this file, with only comments in it.\n" * 3)
        os.mkdir("/motewise")
        os.mkdir("/motewise/state")
    for index, path in enumerate(request["paths"]):
        parts = path.split("/")
        for depth in range(2, len(parts)):
            try:  # noqa: SIM105
                os.mkdir("/".join(parts[:depth]))
            except OSError:
                pass
        with open(f"/tools/{index}", "rb") as source, open(path + ".part", "wb") as file:
            while block := source.read(1024):
                file.write(block)
        os.rename(path + ".part", path)
