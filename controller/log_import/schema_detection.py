"""Detect the role of each column of a log: time or counter, source label, or value."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from controller.errors import InputError
from controller.files.column_pool import ColumnPool
from controller.files.numbers import get_unit_hint
from controller.files.tables import TableSchema, TextTable
from controller.files.text import Text, format_value
from controller.files.timestamps.split_columns import SplitTimestamp, find_split_timestamp, is_timestamp
from controller.log_import.series_mapping import VALUE_COLUMNS, SeriesKey, SeriesMapper
from controller.network.ids import ID_COLUMNS

SHARED_COUNTERS = ("epoch", "round")
"""Names of counters that all motes share. A sequence number may instead be per mote."""

_COUNTERS = (*SHARED_COUNTERS, "seq", "seqno", "seqnum", "sequence", "sequencenumber")
_TIME_UNITS = ("s", "sec", "ms", "us", "ns", "min")
_TIMES = tuple(
    form.format(name, mark)
    for mark in ("", "utc", "local", "iso", "gmt", "unix", "epoch", *_TIME_UNITS)
    for name in ("timestamp", "datetime", "time", "ts", "date", "elapsed", "uptime")
    for form in ("{0}{1}", "{1}{0}")
)
_TIMES += ("lastchanged", "lastupdated", "lastseen", "createdat", "receivedat", "recordedat", "measuredat")
_TIMES += ("unix", "millis", "seconds", "minutes", "hours", "epochms", "zeit", "datum", "zeitstempel")
_IDS = (*ID_COLUMNS, "entityid", "entity")
_FIELDS = ("field", "sensor", "metric", "variable", "parameter", "measurement", "quantity", "type", "key")
_INFLUX_METADATA = ("result", "table", "start", "stop")
_THINGSPEAK_METADATA = ("entry_id", "latitude", "longitude", "elevation", "status")
_INFLUX_HEADER = re.compile(
    r'^(?:(?:""|)[,;\t]"?result"?[,;\t]"?table\b|"?name"?[,;\t]"?(?:tags"?[,;\t]"?)?time\b).*', re.MULTILINE
)
_TAG = re.compile(r"(?:^|,)((?:\\.|[^\\=,])+)=((?:\\.|[^\\,])*)")

_EPOCHS = ("epoch", "time", "timestamp", "date", *_COUNTERS[1:], *_TIMES)
LOG_SCHEMA = TableSchema({"epoch": _EPOCHS}, "--columns", optional={"nodeid": _IDS})


def iter_tables(text: Text, columns: Sequence[str] | None) -> Iterator[TextTable]:
    """Yield the tables of `text`. InfluxDB starts a new table wherever the columns change."""
    start, line, header = 0, 1, None
    for match in _INFLUX_HEADER.finditer(text.content):
        if header not in (None, match[0]):
            chunk = text.content[start : match.start()]
            yield TextTable(replace(text, content=chunk, first_line=line), LOG_SCHEMA, columns)
            start, line = match.start(), line + chunk.count("\n")
        header = match[0]
    yield TextTable(replace(text, content=text.content[start:], first_line=line), LOG_SCHEMA, columns)


class LogSchema:
    """The column roles of a log in long format (a row per mote or reading) or wide (a column for each)."""

    def __init__(self, table: TextTable, mapper: SeriesMapper, keep_value: bool = False) -> None:
        """With `keep_value`, a column named `value` is a sensor even if another column names its quantity."""
        self.table, self._mapper = table, mapper
        pool = self._pool = ColumnPool(table)
        names = table.names
        annotated = "_time" in table.headings or names[:3] == ["", "result", "table"]
        self._influx = annotated or names[:2] == ["name", "time"] or {"name", "tags", "time"} <= set(names)
        self.changes_only = "state" in names and not {"last_changed", "last_updated"}.isdisjoint(names)
        """Whether rows are written only when a value changes, as by Home Assistant."""
        ignored = _INFLUX_METADATA * annotated + _THINGSPEAK_METADATA * ("entry_id" in names)
        pool.assign(*map(pool.unassigned.get, ignored))
        self._detect_time_columns()
        self._measurement = pool.assign_first(["measurement" if annotated else "name"] * self._influx)
        self._tags = pool.assign_first(["tags"] * self._influx)
        self._detect_labels(keep_value)
        self.is_long = self.changes_only or self._field is not None
        """Whether one column contains different quantities, some of which may be text."""
        self.values = self._detect_value_columns()
        metadata = (self._field, self._measurement, self._tags)
        self.keys = [*self._labels, *(index for index in metadata if index is not None)]
        """The columns that distinguish the rows of different series."""

    def get_series_keys(self, cells: list[str]) -> list[SeriesKey]:
        """Return the series key of each value column for the row `cells`."""
        tags = {self.table.names[index]: cells[index] for index in self._labels}
        if self._tags is not None:
            tags |= {key: re.sub(r"\\(.)", r"\1", value) for key, value in _TAG.findall(cells[self._tags])}
        # If there are several tags, floor=2 does not denote mote 2.
        ranked = sorted(tags, key=_get_id_rank)
        labels = [tags[key] for key in ranked if _get_id_rank(key) < len(_IDS) or not tags[key].isdigit()]
        labels = labels or [tags[key] for key in ranked]
        measurement = "" if self._measurement is None else cells[self._measurement]
        sources = tuple(filter(None, (*labels, measurement * self._mapper.is_mote_name(measurement))))
        quantities = [self.table.headings[index] for index in self.values]
        if self._field is not None:
            index = self.values.index(self._value)
            quantities[index] = cells[self._field] or quantities[index]
        return [SeriesKey(self.table.source, sources, quantity, measurement) for quantity in quantities]

    def get_timestamp(self, cells: list[str]) -> str:
        return self._split.join_cells(cells) if self._split else cells[self.time[0]]

    def _detect_time_columns(self) -> None:
        pool = self._pool
        self.counter = pool.assign_first(_COUNTERS)
        self.time: tuple[int, ...] = ()
        """The timestamp column, or the columns of the date and the time of day."""
        self._split: SplitTimestamp | None = None
        if self.counter is not None and all(map(is_timestamp, pool.get_samples(self.counter) or [""])):
            self.time, self.counter = (self.counter,), None
        elif columns := pool.find_columns(_TIMES):
            # With a counter, a numeric time is also a value column.
            if self.counter is None or pool.is_text(columns[0]):
                pool.assign(columns[0])
            self._split = find_split_timestamp(pool, columns[0], has_counter=self.counter is not None)
            self.time = self._split.columns if self._split else (columns[0],)
            pool.assign(*self.time if self._split else ())
        self.time_unit = pool.get_time_unit(self.time[0]) if len(self.time) == 1 else ""

    def _detect_labels(self, keep_value: bool) -> None:
        """Detect the columns that identify a row's source, and the one that names its quantity."""
        pool, columns = self._pool, self._pool.unassigned
        id_names = sorted((name for name in columns if _get_id_rank(name) < len(_IDS)), key=_get_id_rank)
        texts = [name for name in columns if pool.is_text(columns[name]) and name not in VALUE_COLUMNS]
        value = next((name for name in VALUE_COLUMNS if name in columns), None)
        self._value = columns.get(value or "", -1)
        if self._influx:
            self._field = pool.assign_first(("field",)) if value else None
            tags = texts if self._field is None else [name for name in pool.unassigned if name != value]
            labels = [name for name in dict.fromkeys(id_names + tags) if name in pool.unassigned]
        else:
            # `id` may be a row number, so prefer a column in which every value resolves to a mote.
            candidates = (
                name
                for test in (all, any)
                for name in id_names or texts
                if (cells := set(pool.get_samples(columns[name])))
                and test(map(self._mapper.can_resolve, cells))
            )
            labels = [next(candidates, id_names[0] if id_names else "")]
            fields = [name for name in _FIELDS if name in texts and name not in labels]
            self._field = pool.assign_first(fields) if value and not keep_value else None
        self._labels = [columns[name] for name in labels if name]
        pool.assign(*self._labels)
        self.id_column = self._labels[0] if self._labels and not (self._influx or self.changes_only) else None
        """The mote id column of a plain table. An id that is not in the network is an error there."""

    def _detect_value_columns(self) -> list[int]:
        table, values, skipped, advice = self.table, [], [], ""
        for name, index in self._pool.unassigned.items():
            samples = self._pool.get_samples(index)
            if self._pool.is_text(index) and not (self.is_long and index == self._value):
                skipped.append(f"{name} ({format_value(samples[0])})")
                advice = advice or get_unit_hint(samples[0])
                continue
            values.append(index)
            if percent := next((cell for cell in samples if cell.endswith("%")), None):
                table.add_notice(f"{name} stays in percent, as in {format_value(percent)}")
        text = f"skipped as non-numeric: {', '.join(skipped)}{advice}"
        if not values:
            raise InputError(f"{table.source}: there is no column of readings{f'; {text}' * bool(skipped)}")
        if skipped:
            table.add_notice(text)
        return values


def _get_id_rank(name: str) -> int:
    alias = name.replace("_", "").lower()
    return _IDS.index(alias) if alias in _IDS else len(_IDS)
