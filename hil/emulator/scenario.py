"""Scenario files: the faults to inject, the conditions, and the expectations that a run must meet."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from controller.errors import InputError
from controller.files.documents import (
    Document,
    Entry,
    Integer,
    KeyPath,
    Number,
    normalise_keys,
    read_document,
    suggest_match,
)
from controller.files.text import format_value
from controller.network.ids import IdResolver
from controller.network.model import Network, NodeId
from controller.network.radios import Radio
from controller.network.reading import parse_radio, require_id, require_ids
from controller.network.schema import Ratio, Version
from hil.emulator import faults
from hil.emulator.conditions import Conditions
from hil.emulator.faults import FAULT_TYPES, MAX_OCCURRENCES, Fault
from hil.emulator.outcome import QUERY_STOPPED, Outcome

VERSION = 2
"""Version 2 adds keys only, so a file of version 1 is read as it is."""


class Expectations(Entry):
    """The minimum values of the `Outcome` with which a run passes its scenario."""

    delivered: Ratio | None = None
    completeness: Ratio | None = None
    life_days: Annotated[Number, Field(ge=0)] | None = None

    def list_unmet(self, outcome: Outcome) -> list[str]:
        """Return a message per unmet expectation. A run that aborted or had no readings due meets none."""
        messages = []
        for name, minimum in self.model_dump(exclude_none=True).items():
            if not outcome.rounds_completed:
                cause = "no round was answered"
            elif (value := getattr(outcome, name)) < minimum:
                cause = f"is {value:.7g}"
            elif outcome.ended_early not in (None, QUERY_STOPPED):
                cause = f"the run ended early: {outcome.ended_early}"
            elif not outcome.readings_due:
                cause = "no mote was alive and reachable"
            else:
                continue
            messages.append(f"{name} should be {minimum:g} or more, and {cause}")
        return messages


_Ppm = Annotated[Number, Field(ge=0, le=100_000)] | None
_Wander = Annotated[Number, Field(ge=0, le=50_000)] | None
_Ms = Annotated[Number, Field(ge=0, le=60_000)] | None
_Amount = Annotated[Number, Field(ge=0, le=1e9)] | None
_MeanSeconds = Annotated[Number, Field(ge=1, le=1e12)] | None
"""Every link state change is sampled, so means below 1 s would stall the emulator."""


class ConditionOverrides(Entry):
    """A scenario's overrides of the fields of `Conditions`. `like` names the base preset."""

    like: str | None = None
    rc_clock: bool | None = None
    clock_ppm: _Ppm = None
    wander_ppm: _Wander = None
    wander_s: _MeanSeconds = None
    step_ppm: _Ppm = None
    sleep_error_ppm: _Wander = None
    crystal_ppm: _Ppm = None
    turnaround_min_ms: _Ms = None
    turnaround_max_ms: _Ms = None
    slow_share: Ratio | None = None
    slow_ms: _Ms = None
    processor_ma: _Amount = None
    leaf_ms: _Ms = None
    relay_ms: _Ms = None
    sensor_ms: _Ms = None
    deep_sleep_ua: _Amount = None
    boot_ms: _Ms = None
    boot_jitter_ms: _Ms = None
    boot_mc: _Amount = None
    rtc_bytes: Annotated[Integer, Field(ge=64, le=1_000_000)] | None = None
    flash_erase_ms: _Ms = None
    flash_write_ms: _Ms = None
    unanswered_ms: _Ms = None
    unanswered_mc: _Amount = None
    good_s: _MeanSeconds = None
    fade_s: _Amount = None
    fade_ratio: Ratio | None = None
    clear_s: _MeanSeconds = None
    blocked_s: _Amount = None
    burst_ms: _Amount = None


class _ScenarioFile(Entry):
    version: Version = VERSION
    conditions: Any = None
    events: list[Any] = Field(default=[], max_length=MAX_OCCURRENCES)
    expect: Expectations = Field(default_factory=Expectations)


class Occurrence(NamedTuple):
    """The start of one occurrence of a fault, or its end if `is_end`."""

    round: float
    fault: Fault
    is_end: bool = False


@dataclass(frozen=True)
class Scenario:
    """A scenario that has been validated against a network, with its ids normalised to the network's."""

    faults: tuple[Fault, ...] = ()
    preset: str | None = None
    """The name of the base `Conditions`."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """The fields that override the preset."""
    expect: Expectations = field(default_factory=Expectations)
    notices: tuple[str, ...] = ()

    @property
    def needs_discovery(self) -> bool:
        """Whether the scenario creates links that the controller cannot learn from the network file."""
        return any(isinstance(fault, faults.MoteMove | faults.MoteAddition) for fault in self.faults)

    def resolve_conditions(self, requested: Conditions | str | None, radio: Radio) -> Conditions:
        """`requested` takes precedence over `preset`. The `overrides` are not scaled to `radio`."""
        return replace(Conditions.from_preset(requested or self.preset, radio), **self.overrides)

    def list_occurrences(self) -> list[Occurrence]:
        """Return the starts and ends of the faults that are timed in rounds, in chronological order."""
        return sorted(self._iter_occurrences(), key=lambda step: (step.round, not step.is_end))

    def _iter_occurrences(self) -> Iterator[Occurrence]:
        for fault in self.faults:
            for index in range(0 if fault.round is None else fault.repeat):
                start = (fault.round or 0.0) + index * (fault.every or 0.0)
                yield Occurrence(start, fault)
                if fault.lasts:
                    yield Occurrence(start + fault.lasts, fault, is_end=True)


def read_scenario(source: Path | str | Mapping[str, Any], network: Network) -> Scenario:
    """Read a scenario from a JSON or TOML file, or from a mapping with the same content."""
    document = Document("scenario", source) if isinstance(source, Mapping) else read_document(source)
    file = document.validate(_ScenarioFile, VERSION)
    events = [_parse_fault(document, ("events", i), entry) for i, entry in enumerate(file.events)]
    if sum(fault.repeat for fault in events) > MAX_OCCURRENCES:
        raise document.make_error(("events",), f"with repeats, over the limit of {MAX_OCCURRENCES:,} events")
    _check_backups(document, events)
    preset, overrides = _parse_conditions(document, file.conditions, network.radio)
    return Scenario(_resolve_ids(document, events, network), preset, overrides, file.expect, document.notices)


def _parse_fault(document: Document, key_path: KeyPath, entry: object) -> Fault:
    if not isinstance(entry, Mapping):
        raise document.make_error(key_path, f"should be an object, not {format_value(entry)}")
    try:
        verb = normalise_keys(entry).get("do")
    except ValueError as error:
        raise document.make_error(key_path, str(error)) from None
    if verb is None:
        raise document.make_error(key_path, "the key 'do' is missing")
    fault_type = FAULT_TYPES.get(str(verb).strip().lower())
    if fault_type is None:
        hint = suggest_match(str(verb), FAULT_TYPES) or f"; the events are {', '.join(FAULT_TYPES)}"
        raise document.make_error((*key_path, "do"), f"unknown event {format_value(verb)}{hint}")
    fault = document.validate_subtree(key_path, entry, fault_type)
    if isinstance(fault, faults.ControllerFault) and fault.radio is not None:
        parse_radio(fault.radio, f"{document.source}, events[{key_path[1]}]")
    return fault


def _resolve_ids(document: Document, events: list[Fault], network: Network) -> tuple[Fault, ...]:
    """Normalise the node ids of `events`. An added mote may be referenced from its `add` event onwards."""
    ids = IdResolver(network.index)
    added: dict[NodeId, Fault] = {}
    for index, fault in enumerate(events):
        if isinstance(fault, faults.MoteAddition):
            key_path, node = ("events", index), ids.find_id(fault.mote)
            if node in added:
                raise document.make_error(key_path, f"mote {format_value(fault.mote)} is added twice")
            if node is None:
                if not fault.near:
                    raise document.make_error(key_path, "a mote that is not in the network file needs 'near'")
                ids.add_id(node := fault.mote)
            added[node] = fault
    resolved = []
    for index, fault in enumerate(events):
        key_path, update = ("events", index), dict[str, Any]()
        if isinstance(fault, faults.MoteFault):
            update["mote"] = require_id(document, (*key_path, "mote"), ids, fault.mote)
        for key in ("near", "between"):
            if names := getattr(fault, key, None):
                update[key] = list(require_ids(document, (*key_path, key), ids, names))
        if len(update.get("between", "ab")) < 2:
            raise document.make_error((*key_path, "between"), "a link needs two different motes")
        if update.get("mote") in update.get("near", ()) and not isinstance(fault, faults.DuplicateBoard):
            raise document.make_error((*key_path, "near"), "a mote cannot be near itself")
        for node in (update.get("mote"), *update.get("between", ())):
            if node in added and _get_sort_key(fault) < _get_sort_key(added[node]):
                raise document.make_error(
                    key_path, f"mote {format_value(node)} is used before its 'add' event"
                )
        resolved.append(fault.model_copy(update=update))
    return tuple(resolved)


def _check_backups(document: Document, events: list[Fault]) -> None:
    for index, fault in sorted(enumerate(events), key=lambda item: _get_sort_key(item[1])):
        state = fault.state if isinstance(fault, faults.ControllerFault) else None
        if state == "backup":
            return
        if state == "restore":
            raise document.make_error(("events", index), "the controller is restored before any backup")


def _get_sort_key(fault: Fault) -> tuple[bool, float]:
    return (False, fault.at_s or 0.0) if fault.round is None else (True, fault.round)


def _parse_conditions(document: Document, value: object, radio: Radio) -> tuple[str | None, dict[str, Any]]:
    entry = {"like": value} if value is None or isinstance(value, str) else value
    parsed = document.validate_subtree(("conditions",), entry, ConditionOverrides)
    overrides = parsed.model_dump(exclude_none=True, exclude={"like"})
    preset = parsed.like and parsed.like.strip().lower()
    try:
        base = Conditions.from_preset(preset, radio)
    except InputError as error:
        raise document.make_error(("conditions",), str(error)) from None
    if overrides.get("wander_ppm") or overrides.get("step_ppm"):
        overrides.setdefault("rc_clock", True)
    min_ms = overrides.get("turnaround_min_ms", base.turnaround_min_ms)
    max_ms = overrides.get("turnaround_max_ms", base.turnaround_max_ms)
    if min_ms > max_ms:
        cause = f"turnaround_min_ms ({min_ms:g}) is above turnaround_max_ms ({max_ms:g})"
        raise document.make_error(("conditions",), cause)
    return preset, overrides
