"""Import a table with one row per link, or per measurement of a link."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from statistics import fmean

from controller.errors import InputError
from controller.files.rows import detect_separator, split_rows
from controller.files.tables import HEAD_ROWS, TableSchema, TextTable, has_header
from controller.files.text import Text, format_value
from controller.network.ids import format_list
from controller.network.importing.channels import describe_channel_mean, normalise_channel, require_channel
from controller.network.importing.link_metrics import get_signal_type, is_loss
from controller.network.importing.metric_columns import METRIC_COLUMNS, MetricReader
from controller.network.importing.survey import Pair, SiteSurvey


def _add_suffixes(*names: str) -> tuple[str, ...]:
    return tuple(name + suffix for suffix in ("", "id", "node", "mote", "mac") for name in names)


# tx and rx have the lowest priority, because they may also be frame counts.
_SENDERS = _add_suffixes("from", "src", "source", "sender", "transmitter") + _add_suffixes("tx")
_RECEIVERS = _add_suffixes("to", "dst", "target", "receiver", "dest", "destination") + _add_suffixes("rx")
_ROLES = {"from": _SENDERS, "to": _RECEIVERS, "pdr": METRIC_COLUMNS}
_OPTIONAL_ROLES = {"channel": ("channel", "channels", "chan", "ch")}
LINK_SCHEMA = TableSchema(_ROLES, "--link-columns", default_columns=tuple(_ROLES), optional=_OPTIONAL_ROLES)


def read_links(
    text: Text, survey: SiteSurvey, columns: Sequence[str] | None = None, channel: int | None = None
) -> None:
    if not columns and _is_matrix(text):
        advice = "write a row for each link, with the columns from, to and pdr"
        raise InputError(f"{text.source}: this looks like a matrix of links, which is not read; {advice}")
    table = TextTable(text, LINK_SCHEMA, columns)
    metrics = MetricReader(table)
    from_column, to_column, pdr_column = table.role_index["from"], table.role_index["to"], metrics.column
    channel_column = table.role_index.get("channel")
    heading, original = table.headings[pdr_column], table.get_file_heading(pdr_column)
    if (signal := get_signal_type(original)) and not get_signal_type(heading) and not survey.scale:
        cause = f"the column {format_value(original)} holds {signal}, not a delivery ratio"
        raise InputError(f"{table.source}: {cause}; call it {signal.lower()} in --link-columns")
    is_converted = is_loss(heading) or get_signal_type(heading) or metrics.uses_counts or survey.scale
    if is_loss(original) and not is_converted:
        cause = f"the column {format_value(original)} holds losses, the opposite of delivery"
        raise InputError(f"{table.source}: {cause}; call it loss in --link-columns")
    if metrics.uses_counts:
        formula = f"{table.source}: delivery is {metrics.format_formula()}"
        if survey.percent or survey.scale:
            raise InputError(f"{formula}; omit --{'percent' if survey.percent else 'scale'}")
        table.notices.append(formula)
    metric_name = "pdr" if metrics.uses_counts else heading
    converter = survey.make_converter(table.source, metric_name, lambda: metrics)
    is_rssi = get_signal_type(heading) == "RSSI"
    unmeasured, channels = [], set()
    by_channel: defaultdict[Pair, defaultdict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for line, cells in table.iter_rows():
        row_channel = "" if channel_column is None else normalise_channel(cells[channel_column])
        channels.add(row_channel)
        cell, value = cells[pdr_column], metrics.read_value(line, cells)
        try:
            pair = survey.ensure_node(cells[from_column]), survey.ensure_node(cells[to_column])
            # Radios report an RSSI of 0 for a neighbour from which they have received nothing.
            if value is None or (value == 0 and is_rssi and not survey.scale):
                unmeasured.append(line)
            elif channel is None or row_channel == str(channel):
                survey.add_link(*pair, pdr := converter.to_pdr(value, cell))
                if row_channel:
                    by_channel[pair][row_channel].append(pdr)
        except ValueError as error:
            raise table.make_error(line, str(error)) from None
    if channel is not None:
        require_channel(table.source, channel, channels)
    if unmeasured and not survey.pdr:
        advice = "add a column pdr, with 1 for a perfect link"
        raise table.make_error(unmeasured[0], f"no row has a delivery ratio; {advice}")
    survey.notices += table.notices + converter.get_notices()
    if get_signal_type(heading) and (unused := metrics.get_unused_columns()):
        survey.notices.append(
            f"{table.source}: the estimate does not use {format_list(unused)}; if delivery was measured, "
            "name its columns pdr, loss, or sent and received with --link-columns"
        )
    survey.average_repeats(table.source)
    if channel is None:
        means = {pair: pdr for pair, pdr in survey.pdr.items() if pair in by_channel}
        worst = {pair: min(map(fmean, by_channel[pair].values())) for pair in means}
        survey.notices += describe_channel_mean(table.source, len(channels - {""}), means, worst)
    if unmeasured:
        lines = f"line{'s' if unmeasured[1:] else ''} {format_list(unmeasured)}"
        survey.notices.append(f"{table.source}: skipped {lines}, with no delivery ratio")


def _is_matrix(text: Text) -> bool:
    """Return whether `text` is an adjacency matrix: the ids of a header row recur in the first column."""
    head = [cells for _, cells in islice(split_rows(text, detect_separator(text)), HEAD_ROWS)]
    for index, cells in enumerate(head):
        row_ids = [row[0] for row in head[index + 1 :]]
        column_ids = cells[1:]
        distinct = len(set(cells)) == len(cells) and not cells[0].isdecimal()
        if distinct and len(column_ids) > 1 and len(row_ids) > 1 and row_ids == column_ids[: len(row_ids)]:
            return not has_header(text, LINK_SCHEMA)
    return False
