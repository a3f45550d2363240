"""Runs one function of tests/node_agent/checks on the unlinked modules, as `rig.py` does on the Unix port."""

import sys


def main(request):
    sys.argv[:] = ["rig.py", request["module"], request["function"], "/tools/settings.json"]
    __import__("rig").run_check()
