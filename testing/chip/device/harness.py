"""The first code of every boot: installs the stand-ins, runs the requested task, and prints its result."""

import gc
import json
import sys

import chip

with open("/tools/request.json") as _file:
    request = json.load(_file)


def _install_standins():
    """`time` and `machine` stay built-in modules, whose import searches `sys.path` as on a board."""
    time, machine = __import__("time"), __import__("machine")
    for name in ("network", "espnow", "esp32", "dht", "onewire", "ds18x20", "flashbdev"):
        __import__(name)
    chip.set_standins(time, machine)
    return time, machine


time, machine = _install_standins()
_module_name, _, _function_name = request.pop("task").partition(".")
_task = getattr(__import__(_module_name), _function_name or "main")
gc.collect()
_result = {"free_heap": gc.mem_free()}
if not request.get("dry_run"):
    _result.update(_task(request) or {})
_result["stack_bytes"] = chip.get_stack_peak()
sys.stdout.write("result: ")
json.dump(_result, sys.stdout)
