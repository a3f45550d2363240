"""Map the columns, entities and fields of a log to motes and sensors."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import NamedTuple

from controller.errors import InputError
from controller.files.tables import normalise_name
from controller.files.text import format_value
from controller.network.ids import IdResolver, format_list
from controller.network.model import Network, NodeId

UNNAMED = ""
"""The sensor name of a series for which the log identifies only the mote."""
VALUE_COLUMNS = ("value", "state", "reading", "val", "mean", "mean_value", "last", "last_value")
"""Generic headings and field names that do not identify the measured quantity."""

_DOMAIN = re.compile(r"^[a-z_]+\.(?=[^. ]+$)")
"""The domain prefix of a Home Assistant entity, as in `sensor.cellar_temperature`."""
_MOTE_PREFIX = re.compile(r"^(?:node|mote|sensor|device)_?(?=[0-9])")
_MAX_WORDS = 20

Target = tuple[NodeId, str]
"""A mote and a sensor."""


class SeriesKey(NamedTuple):
    """The names that identify one series in a log."""

    file: str
    labels: tuple[str, ...]
    """The source labels in the series' rows: an id, an entity or tags."""
    quantity: str
    """The field name in the series' rows, or else the heading of its column."""
    measurement: str = ""

    def __str__(self) -> str:
        has_name = normalise_name(self.quantity) not in VALUE_COLUMNS or not self.labels
        return "/".join((*self.labels[:1], *[self.quantity] * has_name))


class _Rule(NamedTuple):
    """One --series option. If `mote` and `sensor` are both None, the series is excluded."""

    pattern: str
    mote: NodeId | None
    sensor: str | None

    def matches(self, names: Sequence[str]) -> bool:
        glob = self.pattern.casefold().replace("[", "[[]")
        names = [name for name in names if name]
        return any(fnmatchcase(name.casefold(), glob) or normalise_name(name) == glob for name in names)


class SeriesMapper:
    """Maps series to targets by the user's rules, or else by a mote's id or `name` in the series key."""

    def __init__(self, network: Network, rules: Sequence[str] = ()) -> None:
        self.ids = IdResolver(network.index)
        self.inferred: dict[str, Target] = {}
        """The series whose mote was inferred from a substring of their name."""
        self.unknown: dict[str, None] = {}
        self._only_mote = network.motes[0].id if len(network.motes) == 1 else None
        self._example_id = next((mote.id for mote in network.motes), network.bases[0])
        self._rules = [self._parse_rule(text) for text in rules]
        self._unused = dict.fromkeys(self._rules)
        self._aliases = {normalise_name(rule.pattern): rule for rule in self._rules if rule.sensor is None}
        self._by_name: dict[str, NodeId] = {}
        for node in network.nodes:
            for key in ("name", "ieee_address"):
                if key in node.attributes:
                    self._by_name[normalise_name(str(node.attributes[key]))] = node.id
        self._by_name |= {normalise_name(str(node.id)): node.id for node in network.nodes}
        self._assigned: dict[Target, SeriesKey] = {}

    def is_mote_name(self, text: str) -> bool:
        """Return whether the whole of `text` is a mote's id or name."""
        return self._find_mote(normalise_name(text)) is not None

    def can_resolve(self, label: str) -> bool:
        """Return whether `label` contains a mote's name or matches a rule."""
        return bool(self._split_name(label)) or any(rule.matches([label]) for rule in self._rules)

    def resolve_target(self, key: SeriesKey) -> Target | None:
        """Return the mote and sensor of `key`; None if the series is excluded or its mote is unknown."""
        file, labels, quantity, measurement = key
        sources = (PurePath(file).name, _get_stem(file), *labels, measurement)
        names = (*sources, quantity, *(f"{source}/{quantity}" for source in sources))
        mote = sensor = None
        for rule in (rule for rule in self._rules if rule.matches(names)):
            self._unused.pop(rule, None)
            if rule.mote is None and rule.sensor is None:
                return None
            mote, sensor = mote if rule.mote is None else rule.mote, rule.sensor or sensor
        if mote is not None and sensor:
            return mote, sensor
        inferred, inferred_sensor, label = self._infer_target(key, has_rule=mote is not None)
        owner = inferred if mote is None else mote
        if owner is None:
            self.unknown[str(key)] = None
            return None
        target = owner, sensor or inferred_sensor
        if mote is None and label is not None:
            self.inferred[str(key)] = target
        labels = (label,) if label else ()
        self._claim_target(file, target, SeriesKey("", labels, *map(normalise_name, (quantity, measurement))))
        return target

    def format_hint(self, name: str) -> str:
        rule = format_value(f"{name}={self._example_id}:temperature")
        return f"specify the mote and sensor, as in --series {rule}"

    def check_rules_used(self) -> None:
        if self._unused:
            hint = f"; it has {format_list(list(self.unknown))}" if self.unknown else ""
            pattern = format_value(next(iter(self._unused)).pattern)
            raise InputError(f"--series: no series in the log matches {pattern}{hint}")

    def _claim_target(self, file: str, target: Target, identity: SeriesKey) -> None:
        """Raise InputError if another series already maps to `target`, because their values would mix."""
        earlier = self._assigned.setdefault(target, identity)
        if earlier != identity:
            names = (format_value(f"{key.measurement}/{key}".strip("/")) for key in (earlier, identity))
            raise InputError(
                f"{file}: {' and '.join(names)} would be the same sensor of mote {format_value(target[0])}; "
                "map one with --series NAME=MOTE:SENSOR, or exclude it with NAME=-"
            )

    def _infer_target(self, key: SeriesKey, has_rule: bool) -> tuple[NodeId | None, str, str | None]:
        """Return the mote, the sensor, and the label in which the mote was found as a substring."""
        file, labels, quantity, measurement = key
        sensor = normalise_name(quantity)
        sensor = UNNAMED if sensor in VALUE_COLUMNS else sensor
        fallback = UNNAMED if measurement in labels else normalise_name(measurement)
        for label in labels:
            if (mote := self.ids.find_id(label)) is not None:
                return mote, sensor or fallback, None
        for label in labels:
            # Next to a column `temperature`, the id `rack_2` is a separate mote, not a sensor of mote 2.
            entity = not sensor or measurement or _DOMAIN.match(label)
            if (parts := self._split_name(label)) and (entity or not parts[1]):
                return parts[0], "_".join(filter(None, (parts[1], sensor))) or fallback, label
        if has_rule and (labels or normalise_name(quantity) not in self._aliases):
            return None, sensor or fallback, labels[0] if labels else None
        if labels:
            return None, UNNAMED, None
        if (mote := self.ids.find_id(quantity)) is not None:
            return mote, UNNAMED, None
        in_file, in_heading = self._split_name(_get_stem(file)), self._split_name(quantity)
        if in_heading and not (in_file and not in_file[1]):
            return *in_heading, ""
        return in_file[0] if in_file and not in_file[1] else self._only_mote, sensor or fallback, ""

    def _split_name(self, text: str) -> Target | None:
        """Return the mote named by the longest prefix or suffix of `text`, and the remaining words."""
        if (mote := self._find_mote(normalise_name(text))) is not None:
            return mote, UNNAMED
        words = normalise_name(_DOMAIN.sub("", text)).split("_")[:_MAX_WORDS]
        for size in range(len(words), 0, -1):
            for part, tail in ((words[:size], words[size:]), (words[-size:], words[:-size])):
                # A number that follows another, as in pm2_5 or 2.5, is a fraction.
                fraction = tail and part[0].isdigit() and (tail[-1][-1:].isdigit() or tail[0].isdigit())
                if not fraction and (mote := self._find_mote("_".join(part))) is not None:
                    return mote, "_".join(tail)
        return None

    def _find_mote(self, name: str) -> NodeId | None:
        if (rule := self._aliases.get(name)) and rule.mote is not None:
            self._unused.pop(rule, None)
            return rule.mote
        return self._by_name.get(name, self.ids.find_id(_MOTE_PREFIX.sub("", name))) if name else None

    def _parse_rule(self, text: str) -> _Rule:
        pattern, _, target = (part.strip() for part in text.rpartition("="))
        if not (pattern and target.strip(":")):
            forms = "NAME=MOTE:SENSOR, NAME=MOTE or NAME=:SENSOR"
            raise InputError(f"--series needs {forms}, not {format_value(text)}")
        if target == "-":
            return _Rule(pattern, None, None)
        if (node := self.ids.find_id(target)) is not None:
            return _Rule(pattern, node, None)
        name, colon, sensor = target.rpartition(":")
        mote = self.ids.find_id(name) if name else None
        if not colon or (name and mote is None):
            raise InputError(f"--series {format_value(text)}: {self.ids.describe_unknown(name or target)}")
        return _Rule(pattern, mote, normalise_name(sensor) or None)


def _get_stem(file: str) -> str:
    """Return `cellar` for both `logs/cellar.csv.gz` and `site.xlsx#cellar`."""
    return PurePath(file).name.rpartition("#")[2].partition(".")[0]
