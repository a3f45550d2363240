"""Runs the `test_` functions of one module under MicroPython, which has no pytest and no fixtures."""

import sys

sys.path.insert(0, ".")

module = __import__("tests." + sys.argv[1], None, None, ["*"])
names = sorted(name for name in dir(module) if name.startswith("test_"))
for name in names:
    print(name)
    getattr(module, name)()
print(len(names), "passed")
