"""Replay one channel of a K7 trace instead of the fading model."""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from controller.errors import InputError
from controller.files.text import read_text
from controller.network.ids import IdResolver, format_list
from controller.network.importing import k7
from controller.network.importing.channels import require_channel
from controller.network.importing.survey import Pair, SiteSurvey
from controller.network.model import Network, NodeId

_Samples = dict[Pair, list[tuple[float, float]]]
"""For each link, its (time in seconds, PDR) samples in chronological order."""


@dataclass(frozen=True)
class LinkSeries:
    """One link's PDR over time. Each value holds until the next, and the series repeats after `length_ms`."""

    times_ms: tuple[float, ...]
    pdrs: tuple[float, ...]
    length_ms: float

    @cached_property
    def mean_pdr(self) -> float:
        bounds = (*self.times_ms, self.times_ms[0] + self.length_ms)
        spans_ms = (end - start for start, end in pairwise(bounds))
        return sum(pdr * span for pdr, span in zip(self.pdrs, spans_ms, strict=True)) / self.length_ms

    def get_pdr(self, time_ms: float) -> float:
        return self.pdrs[bisect_right(self.times_ms, time_ms % self.length_ms) - 1]


@dataclass(frozen=True)
class TraceReplay:
    """The links of a trace, keyed by the node ids of a network."""

    links: dict[Pair, LinkSeries]
    fully_measured: frozenset[NodeId]
    """All links among these nodes were measured, so one that is absent from `links` has a PDR of 0."""
    notices: tuple[str, ...]


def read_replay(path: Path | str, network: Network, channel: int | None = None) -> TraceReplay:
    """Read `channel` of the trace at `path`, by default the lowest. The first row maps to power-on."""
    text, survey = read_text(path), SiteSurvey()
    trace = k7.read_trace(text, survey)
    selected = _select_channel(text.source, trace, channel, survey.notices)
    ids = IdResolver(network.index)
    node_ids = {name: node for name in survey.nodes if (node := ids.find_id(name)) is not None}
    by_sender = {
        sender: rows for (sender, key), rows in trace.samples.items() if selected in (None, key) and rows
    }
    has_reports = trace.is_health_reports
    samples = _parse_reports(trace, selected) if has_reports else _parse_bursts(by_sender)
    samples = {
        (node_ids[a], node_ids[b]): series
        for (a, b), series in samples.items()
        if a in node_ids and b in node_ids
    }
    if not samples:
        trace_ids = format_list(list(survey.nodes))
        raise InputError(f"{text.source}: no link joins two motes of the network; its ids are {trace_ids}")
    traced = frozenset(node_ids.values())
    if absent := [node.id for node in network.nodes if node.id not in traced]:
        survey.notices.append(f"{text.source} lacks mote {format_list(absent)}, whose links fade as modelled")
    first_s = min(series[0][0] for series in samples.values())
    # The last sample lasts for one burst, so that even a single sample has a nonzero length.
    length_ms = (max(series[-1][0] for series in samples.values()) - first_s + k7.BURST_SECONDS) * 1000
    links = {}
    for pair, series in samples.items():
        times_ms = tuple((seconds - first_s) * 1000 for seconds, _ in series)
        links[pair] = LinkSeries(times_ms, tuple(pdr for _, pdr in series), length_ms)
    return TraceReplay(links, frozenset() if has_reports else traced, (*text.notices, *survey.notices))


def _select_channel(source: str, trace: k7.K7Trace, requested: int | None, notices: list[str]) -> str | None:
    """Return the name of the channel to replay, or None if the trace has no channel numbers."""
    if requested is not None:
        require_channel(source, requested, trace.channels)
        return str(requested)
    numbered = sorted(filter(str.isdigit, trace.channels), key=lambda name: (len(name), name))
    if len(numbered) > 1:
        notices.append(f"{source}: channel {numbered[0]} of {len(numbered)} is replayed; --channel picks one")
    return numbered[0] if numbered else None


def _parse_bursts(by_sender: dict[NodeId, list[k7.K7Sample]]) -> _Samples:
    """Group the rows into bursts. A receiver without a row in a burst has a PDR of 0 for it."""
    samples: _Samples = {}
    for sender, rows in by_sender.items():
        bursts: list[tuple[float, dict[NodeId, float]]] = []
        for row in sorted(rows, key=lambda row: row.seconds):
            if not bursts or row.receiver in bursts[-1][1] or row.seconds - bursts[-1][0] > k7.BURST_SECONDS:
                bursts.append((row.seconds, {}))
            bursts[-1][1][row.receiver] = row.pdr
        for receiver in dict.fromkeys(row.receiver for row in rows if row.receiver != sender):
            samples[sender, receiver] = [(seconds, pdrs.get(receiver, 0.0)) for seconds, pdrs in bursts]
    return samples


def _parse_reports(trace: k7.K7Trace, channel: str | None) -> _Samples:
    """Parse health reports. They count acknowledged frames, so they also cover the reverse link."""
    samples: _Samples = defaultdict(list)
    for (sender, row_channel), rows in trace.samples.items():
        for row in rows if channel in (None, row_channel) else ():
            if row.receiver != sender:
                samples[sender, row.receiver].append((row.seconds, row.pdr))
    bidirectional = {(b, a): series for (a, b), series in samples.items()} | samples
    return {pair: sorted(series) for pair, series in bidirectional.items()}
