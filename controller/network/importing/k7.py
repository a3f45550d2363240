"""Import K7 traces: a JSON header line, then one CSV row per link measurement.

In a burst trace, each mote in turn sends test frames. A mote that received none has no row, so the PDR
is averaged over the bursts sent. In a health report trace, a running network reports only the links
that it uses, so a missing row carries no information.
"""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import chain
from statistics import fmean, median_low
from typing import Any, NamedTuple

from controller.errors import InputError
from controller.files.numbers import MISSING, strip_percent
from controller.files.tables import TableSchema, TextTable
from controller.files.text import Text
from controller.files.timestamps.parser import TimestampParser
from controller.network.ids import format_list
from controller.network.importing.channels import describe_channel_mean, normalise_channel, require_channel
from controller.network.importing.link_table import LINK_SCHEMA
from controller.network.importing.survey import Pair, SiteSurvey
from controller.network.model import NodeId

BURST_SECONDS = 60
"""Maximum gap between the rows of one burst, which receivers timestamp several seconds apart."""
MAX_MEASURED_PDR = 2
"""K7 has only ratios, so even a burst that was logged twice does not indicate another scale."""

_OPTIONAL_ROLES = {**LINK_SCHEMA.optional, "frames": ("txcount",), "rssi": ("meanrssi",)}
_SCHEMA = TableSchema({"datetime": ("datetime",), **LINK_SCHEMA.roles}, None, optional=_OPTIONAL_ROLES)


class K7Sample(NamedTuple):
    """One row of a trace, without its sender and channel."""

    seconds: float
    receiver: NodeId
    pdr: float
    frames: float


@dataclass
class K7Trace:
    """The measurements of a K7 file by sender and channel. The channel is empty where a row names none."""

    header: dict[str, Any]
    samples: dict[tuple[NodeId, str], list[K7Sample]] = field(default_factory=dict)

    @property
    def channels(self) -> set[str]:
        return {channel for _, channel in self.samples}

    @property
    def is_health_reports(self) -> bool:
        """True if SmartMesh's header says so, or else if frame counts vary: bursts have a fixed length."""
        if "HRNEIGHBORS" in str(self.header.get("type")).upper():
            return True
        counts = {row.frames for rows in self.samples.values() for row in rows}
        return "tx_length" not in self.header and not any(map(str.isdigit, self.channels)) and len(counts) > 2


def read_k7(text: Text, survey: SiteSurvey, channel: int | None = None) -> None:
    """Add the links on `channel` to `survey`; if it is None, the mean that a hopping radio would see."""
    trace = read_trace(text, survey)
    if channel is not None:
        require_channel(text.source, channel, trace.channels)
    is_reports = trace.is_health_reports
    samples = {key: rows for key, rows in trace.samples.items() if channel is None or key[1] == str(channel)}
    means, worst = _summarise_reports(samples) if is_reports else _summarise_bursts(samples)
    try:
        for pair, pdr in means.items():
            survey.add_link(*pair, round(pdr, 6))
    except ValueError as error:
        raise InputError(f"{text.source}: {error}") from None
    if channel is None:
        survey.notices += describe_channel_mean(text.source, len(trace.channels), means, worst)
    survey.is_exhaustive = not is_reports
    if is_reports:
        survey.notices.append(f"{text.source} holds health reports, so a link's PDR is the mean of its rows")
        survey.mirror_links(text.source, "since a report counts acknowledged frames")


def read_trace(text: Text, survey: SiteSurvey) -> K7Trace:
    """Return the measurement rows of `text`. Their motes are added to `survey`, but no links."""
    if (parts := split_k7_header(text)) is None:
        raise InputError(f"{text.source}: this is not a K7 trace (one line of JSON, then CSV)")
    trace, table = K7Trace(parts[0]), TextTable(parts[1], _SCHEMA)
    time_column, src_column, dst_column, pdr_column = (table.role_index[role] for role in _SCHEMA.roles)
    channel_column, count_column, rssi_column = map(table.role_index.get, _SCHEMA.optional)
    evidence = [i for i in (count_column, rssi_column) if i is not None]
    converter = survey.make_converter(table.source, table.headings[pdr_column])
    converter.max_pdr = MAX_MEASURED_PDR
    parser = TimestampParser(lambda: (cells[time_column] for _, cells in table.iter_rows()))
    skipped = defaultdict(list)
    last_time, seconds = None, 0.0
    for line, cells in table.iter_rows():
        if not cells[src_column] or not cells[dst_column] or cells[pdr_column].lower() in MISSING:
            skipped["without src, dst or pdr"].append(line)
            continue
        value = table.parse_number(line, pdr_column, strip_percent(cells[pdr_column]))
        if not value and count_column is not None and all(cells[i].lower() in MISSING for i in evidence):
            skipped["that are filler, with no frames sent"].append(line)
            continue
        frames = 1.0
        if count_column is not None and cells[count_column].lower() not in MISSING:
            frames = table.parse_number(line, count_column, cells[count_column])
        try:
            sender, receiver = survey.ensure_node(cells[src_column]), survey.ensure_node(cells[dst_column])
            if cells[time_column] != last_time:
                seconds = parser.parse_seconds(last_time := cells[time_column])
            row = K7Sample(seconds, receiver, converter.to_pdr(value, cells[pdr_column]), frames)
        except ValueError as error:
            raise table.make_error(line, str(error)) from None
        channel = "" if channel_column is None else normalise_channel(cells[channel_column])
        trace.samples.setdefault((sender, channel), []).append(row)
    survey.notices += table.notices + converter.get_notices()
    for reason, lines in skipped.items():
        survey.notices.append(f"{table.source}: skipped rows {reason}, on lines {format_list(lines)}")
    if any(map(str.isdigit, trace.channels)) and not all(map(str.isdigit, trace.channels)):
        trace.samples = {key: rows for key, rows in trace.samples.items() if key[1].isdigit()}
        survey.notices.append(f"{table.source}: skipped the rows that aggregate several channels")
    return trace


def split_k7_header(text: Text) -> tuple[dict[str, Any], Text] | None:
    """Return the JSON header and the CSV body; None if `text` is not a K7 trace."""
    first, _, body = text.content.lstrip().partition("\n")
    if not first.startswith("{") or not body or body.isspace():
        return None
    try:
        header = json.loads(first)
    except (ValueError, RecursionError):
        return None
    line = text.get_line_number(len(text.content) - len(body))
    return header, replace(text, content=body, first_line=line)


_Samples = dict[tuple[NodeId, str], list[K7Sample]]
_PdrSummary = tuple[dict[Pair, float], dict[Pair, float]]
"""Each link's mean PDR over all channels, and its PDR on its worst channel."""


def _summarise_reports(samples: _Samples) -> _PdrSummary:
    """Average the health reports of each link, weighted by their frame counts."""
    by_link: defaultdict[Pair, defaultdict[str, list[K7Sample]]] = defaultdict(lambda: defaultdict(list))
    for (sender, channel), rows in samples.items():
        for row in rows:
            by_link[sender, row.receiver][channel].append(row)

    def get_mean(rows: list[K7Sample]) -> float:
        return fmean([row.pdr for row in rows], [max(row.frames, 1) for row in rows])

    means = {pair: get_mean(list(chain(*channels.values()))) for pair, channels in by_link.items()}
    return means, {pair: min(map(get_mean, channels.values())) for pair, channels in by_link.items()}


def _summarise_bursts(samples: _Samples) -> _PdrSummary:
    """Average over the bursts sent: at least the median count, since a burst nobody received has no row."""
    seen: defaultdict[str, Counter[NodeId]] = defaultdict(Counter)
    delivered: defaultdict[Pair, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for (sender, channel), rows in samples.items():
        seen[channel][sender] = _count_bursts(rows)
        for row in rows:
            delivered[sender, row.receiver][channel] += row.pdr
    median = {channel: median_low(counts.values()) for channel, counts in seen.items()}
    sent = dict.fromkeys((sender for sender, _ in samples), sum(median.values()))
    for sender, channel in samples:
        sent[sender] += max(seen[channel][sender] - median[channel], 0)
    means, worst = {}, {}
    for pair, totals in delivered.items():
        means[pair] = sum(totals.values()) / sent[pair[0]]
        pdrs = (total / max(seen[name][pair[0]], median[name]) for name, total in totals.items())
        worst[pair] = min(pdrs) if len(totals) == len(median) else 0.0
    return means, worst


def _count_bursts(rows: list[K7Sample]) -> int:
    bursts, last_s = 0, 0.0
    receivers: set[NodeId] = set()
    for row in sorted(rows, key=lambda row: row.seconds):
        if not bursts or row.receiver in receivers or row.seconds - last_s > BURST_SECONDS:
            bursts += 1
            receivers.clear()
        receivers.add(row.receiver)
        last_s = row.seconds
    return bursts
