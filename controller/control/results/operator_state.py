"""The state that a job's operators keep at the controller between rounds, and its completeness."""

import json
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import Any


@dataclass
class OperatorState:
    """The operator state of one job. It survives replans and, as last stored, controller restarts."""

    states: dict[int, dict[int, Any]] = field(default_factory=dict)
    """Each operator's state, by state name. That of an operator on a mote is empty here."""
    hosts: dict[int, int | None] = field(default_factory=dict)
    """By state name, the address of the hosting mote, or None for the controller."""
    epoch: int = -1
    """The epoch of the last round that updated `states`."""
    last_missing: dict[int, int] = field(default_factory=dict)
    """By address, the last epoch from which each mote was missing."""

    def begin_round(self, epoch: int, stride: int, hosts: dict[int, int | None], sources: Set[int]) -> bool:
        """Advance to `epoch`. Return False if an earlier round was skipped or its state was lost."""
        complete = epoch == self.epoch + stride and (self.epoch < 0 or hosts.items() <= self.hosts.items())
        if not complete:
            self.record_missing(epoch - stride, sources)
        self.states = {name: self.states.get(name, {}) for name in hosts}
        self.hosts, self.epoch = hosts, epoch
        return complete

    def on_host_restart(self, address: int) -> None:
        self.hosts = {name: host for name, host in self.hosts.items() if host != address}

    def record_missing(self, epoch: int, addresses: Set[int]) -> None:
        for address in addresses:
            self.last_missing[address] = max(epoch, self.last_missing.get(address, epoch))

    def retain_missing_since(self, epoch: int) -> set[int]:
        """Return the motes that were missing from `epoch` or later, and forget the others."""
        self.last_missing = {address: last for address, last in self.last_missing.items() if last >= epoch}
        return set(self.last_missing)

    def encode_checkpoint(self) -> str:
        """Return the JSON of `to_json`, which is equal for equal states."""
        return json.dumps(self.to_json(), separators=(",", ":"))

    def to_json(self) -> dict[str, Any]:
        states = [[name, host, sorted(self.states[name].items())] for name, host in self.hosts.items()]
        return {"epoch": self.epoch, "states": states, "lacked": sorted(self.last_missing.items())}

    def load_json(self, saved: Mapping[str, Any]) -> None:
        self.states = {name: dict(state) for name, _, state in saved["states"]}
        self.hosts = {name: host for name, host, _ in saved["states"]}
        self.epoch, self.last_missing = saved["epoch"], dict(saved["lacked"])
