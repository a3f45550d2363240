"""Check that each answer of a run with faults equals SQLite's over exactly the sources that it claims.

An answer claims every source that is not in its `missing`. Three kinds of query need special handling:

- A self-join lists a mote as missing if any of its partial results is lost, but may include the others.
- A window over an aggregate contains each earlier round as that round's answer had it.
- A DELTA resends a value if the previous one may have been lost.

With HEARTBEAT, a mote that is presumed silent may be detached. The answer must then be unconfirmed.
"""

import re
from dataclasses import replace
from itertools import combinations, product

from testing.sql_oracle.generator import CURRENT_ROUND
from testing.sql_oracle.oracle import check_rows


def _list_subsets(motes):
    """Return all subsets of `motes`, largest first."""
    return [set(subset) for size in range(len(motes), -1, -1) for subset in combinations(sorted(motes), size)]


def _format_ids(motes):
    return ", ".join(map(str, motes))


class AnswerChecker:
    """Checks the answers of one run in order, and counts the cases that it encounters in `counts`."""

    def __init__(self, case, connection, sources, counts):
        self.case, self.connection, self.sources, self.counts = case, connection, set(sources), counts
        prefix = CURRENT_ROUND if case.sqlite_sql.startswith(CURRENT_ROUND) else ""
        self._sql_fragments = re.split(
            r"\b(sensors|history)\b" if prefix else r"\b(history)\b", case.sqlite_sql[len(prefix) :]
        )
        self._sql_fragments[0] = prefix + self._sql_fragments[0]
        self._last_sent = {mote: {None} for mote in sources}  # The possible reference values of each DELTA.
        self._last_epoch = -1
        self.history_uncertain = False
        """Whether earlier answers no longer determine the contents of a window."""

    def check_answer(self, answer):
        missing = set(answer.missing)
        assert missing <= self.sources, "it misses a mote that is no source"
        assert answer.sources <= min(answer.expected, len(self.sources - missing)), "it claims too many"
        if not self.case.across_rounds:
            assert answer.sources == len(self.sources - missing), "it lacks a mote that it does not name"
        presumed = self.sources - missing if answer.confirmed_ms not in (None, answer.time_ms) else set()
        self.counts["answers"] += 1
        self.counts["answers that lacked a mote"] += bool(missing)
        self.counts["answers not yet confirmed"] += bool(presumed)
        if answer.truncated:
            self.counts["answers not compared"] += 1
        elif self.case.delta_sql:
            self._check_changes(answer, missing, presumed)
        elif self.case.across_rounds:
            self._check_across_rounds(answer, missing, presumed)
        else:
            self._check_rows(answer, missing, presumed)

    def _matches_sqlite(self, answer, exclusions):
        """`exclusions` has, for each reference to the table, the motes to omit."""
        fragments = list(self._sql_fragments)
        fragments[1::2] = (
            f"(SELECT * FROM {table} WHERE nodeid NOT IN ({_format_ids(excluded)}))"
            for table, excluded in zip(fragments[1::2], exclusions, strict=True)
        )
        try:
            rows = check_rows(
                replace(self.case, sqlite_sql="".join(fragments)), self.connection, answer.epoch, answer.rows
            )
        except AssertionError:
            return False
        self.counts["rows"] += rows
        return True

    def _check_rows(self, answer, missing, presumed):
        scan_count = len(self._sql_fragments) // 2
        if self._matches_sqlite(answer, [missing] * scan_count):
            return
        lost = _list_subsets(missing) if scan_count > 1 else [missing]
        choices = [subset | detached for detached in reversed(_list_subsets(presumed)) for subset in lost]
        assert any(
            self._matches_sqlite(answer, exclusions) for exclusions in product(choices, repeat=scan_count)
        ), "wrong rows"
        self.counts[
            "answers with a presumed silence that was none" if presumed else "joins with part of a mote"
        ] += 1

    def _check_across_rounds(self, answer, missing, presumed):
        """The missing motes of an unanswered round are unknown, so then compare only complete answers."""
        self.history_uncertain |= bool(presumed) or answer.epoch != self._last_epoch + 1
        self._last_epoch = answer.epoch
        self.connection.execute(
            f"UPDATE history SET nodeid = -nodeid WHERE epoch = ? AND nodeid IN ({_format_ids(missing)})",
            [answer.epoch],
        )
        if not self.history_uncertain or (answer.sources == len(self.sources) and not presumed):
            assert self._matches_sqlite(answer, [[-mote for mote in self.sources]]), "wrong rows"
        else:
            self.counts["answers not compared"] += 1

    def _check_changes(self, answer, missing, presumed):
        """A row must have the round's value. Without a row, the value must be within the threshold."""
        cursor = self.connection.execute(self.case.delta_sql, {"epoch": answer.epoch})
        values, rows = {mote: columns for mote, *columns in cursor}, dict(answer.rows)
        assert len(rows) == len(answer.rows) and rows.keys() <= values.keys() - missing, "a stray row"
        for mote, sent in self._last_sent.items():
            threshold, value = values.get(mote, (0, None))
            if mote in rows:
                assert value is not None and rows[mote] == value, "a wrong change"
                self._last_sent[mote] = {value}
                self.counts["rows"] += 1
            elif value is not None and mote in missing | presumed:
                sent.add(value)
            elif value is not None:
                assert any(abs(value - old) <= threshold for old in sent - {None}), "a change is lost"
