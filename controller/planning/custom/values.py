"""Type checks of the values in a `Proposal`. `subject` is what an error message starts with."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from reprlib import repr as abbreviate
from typing import Any

from controller.network.model import Network, NodeId
from controller.planning.custom.interface import ProposalError


def require_mapping(value: object, subject: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise ProposalError(f"{subject} must be a dict, not {abbreviate(value)}")
    return value


def require_node(network: Network, value: Any, subject: str) -> NodeId:
    """Return the declared id that equals `value`, which may be a NumPy scalar."""
    is_id = isinstance(value, Hashable) and not isinstance(value, tuple)
    if not is_id or value not in network.index:
        raise ProposalError(f"{subject}: the network has no node {abbreviate(value)}")
    return network.nodes[network.index[value]].id


def require_weight(value: object, subject: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ProposalError(f"{subject}: a weight is a finite number, 0 or more, not {abbreviate(value)}")
    return float(value)
