"""Maximum-lifetime SQL queries on battery-powered motes. docs/python.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING

from controller.errors import InputError

if TYPE_CHECKING:
    from controller.network.importing.writing import import_network
    from motewise.api import (
        Answer,
        Network,
        Outcome,
        PlannedPath,
        PlanSummary,
        Proposal,
        StrategyInput,
        emulate,
        load_network,
        plan,
    )

__all__ = [
    "Answer",
    "InputError",
    "Network",
    "Outcome",
    "PlanSummary",
    "PlannedPath",
    "Proposal",
    "StrategyInput",
    "emulate",
    "import_network",
    "load_network",
    "plan",
]


def __getattr__(name: str) -> object:
    """Import lazily: the solvers take a second to load, which would delay `motewise --help`."""
    if name not in __all__:
        raise AttributeError(f"module 'motewise' has no attribute {name!r}")
    module = "controller.network.importing.writing" if name == "import_network" else "motewise.api"
    return getattr(import_module(module), name)
