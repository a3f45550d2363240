"""Compare what is finally stored of one query with the samples that the motes took, and with SQLite."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations

from hil.emulator.testbed import START_MS
from testing.chaos.queries import PERIOD_MS, SENSOR_NAMES
from testing.sql_oracle.answer_checker import AnswerChecker
from testing.sql_oracle.oracle import check_rows, connect_oracle


@dataclass
class Incidents:
    """The faults of a run that can excuse a loss. Times are ticks."""

    replacements: dict[int, float] = field(default_factory=dict)
    """By mote, when its board was last replaced."""
    duplicates: dict[int, float] = field(default_factory=dict)
    """By mote, when a second board with its address started."""
    restore: float = -math.inf
    wipe: float = -math.inf
    clock_steps: list[float] = field(default_factory=list)
    """When the controller followed its wall clock."""
    has_stepped_back: bool = False
    clock_offsets_ms: set[int] = field(default_factory=lambda: {0})
    """The values that the wall clock minus the true time has had."""
    volatile_ticks: float = 0
    """For how long a reading can be only in its mote's RAM."""


class QueryAudit:
    """Raises AssertionError unless each missing reading has a gap and an excuse, which `counts` receives."""

    def __init__(self, stored, log, incidents, world, counts):
        self._stored, self._log, self._incidents = stored, log, incidents
        self._world, self._counts, self._case = world, counts, stored.query.case
        self._motes = frozenset().union(*(span.sources for span in stored.spans))
        self._end_epoch = min(stored.get_epoch(stored.stop_tick), stored.undated_epoch)
        self._samples = {mote: {} for mote in self._motes}  # Then by epoch.
        for mote, tag in ((mote, tag) for mote in self._motes for tag in stored.tags):
            for tick, sample in log.samples[mote, tag].items():
                epoch, remainder = divmod(tick - stored.first_tick, stored.query.period_ticks)
                if not remainder:
                    self._samples[mote][epoch] = sample

    def check_store(self):
        stored = self._stored
        sent = range(stored.stride - 1, self._end_epoch, stored.stride)
        # The controller's clock may differ from the true time by a fraction of a round.
        strays = [e for e in (*stored.answers, *stored.gaps) if e not in sent and e != self._end_epoch]
        strays = [epoch for epoch in strays if epoch < stored.undated_epoch]
        assert not strays, f"answers or gaps in the epochs {strays}, outside {sent}"
        if sent and sent[-1] == self._end_epoch - 1 and stored.stop_tick - stored.get_tick(sent[-1]) < 0.2:
            sent = sent[:-1]
        absent = {epoch: self._check_coverage(epoch) for epoch in sent}
        connection = self._create_database(absent)
        if self._case.across_rounds:
            self._compare_across_rounds(connection, absent)
        else:
            self._compare_rounds(connection, absent)

    def _check_coverage(self, epoch):
        """Return the sources whose readings round `epoch` lacks."""
        stored, counts = self._stored, self._counts
        sources, answer = stored.get_span(epoch).sources, stored.answers.get(epoch)
        absent = set(stored.gaps.get(epoch, ()))
        if answer:
            offset_ms = answer.time_ms - START_MS - stored.get_tick(epoch) * PERIOD_MS
            assert offset_ms in self._incidents.clock_offsets_ms, f"time_ms is off by {offset_ms}: {answer}"
            assert absent == set(answer.missing), f"gaps name {absent}: {answer}"
        elif (epoch + 1) % stored.answer_rounds == 0:
            assert absent >= sources, f"epoch {epoch} has no answer, and gaps cover only {absent}"
        assert absent <= sources, f"gaps of epoch {epoch} name {absent}, and the sources are {sources}"
        for mote in self._motes:
            is_sampled = epoch in self._samples[mote]
            if mote in sources - absent:
                assert is_sampled or self._is_duplicated(mote, epoch), f"{mote} did not sample: {answer}"
                counts["readings stored"] += 1
            elif mote in absent or (is_sampled and epoch >= self._find_first_due(mote)):
                excuse = (self._excuse_loss if is_sampled else self._excuse_omission)(mote, epoch)
                assert excuse, (
                    f"epoch {epoch} lacks mote {mote}, with the gaps {stored.gaps.get(epoch)}, "
                    f"the sample {self._samples[mote].get(epoch)} and {stored.get_span(epoch)}"
                )
                counts[f"{'lost' if is_sampled else 'not sampled'}: {excuse}"] += 1
        return absent

    def _find_first_due(self, mote):
        return next(span.first_epoch for span in self._stored.spans if mote in span.sources)

    def _is_duplicated(self, mote, epoch):
        return self._stored.get_tick(epoch) >= self._incidents.duplicates.get(mote, math.inf) - 1

    def _excuse_loss(self, mote, epoch):
        """Return why the sample that `mote` took in `epoch` cannot be stored, or None."""
        incidents, tick, sample = self._incidents, self._stored.get_tick(epoch), self._samples[mote][epoch]
        power_changes = self._log.power_changes[mote][sample.boot :]
        if power_changes and power_changes[0] <= tick + incidents.volatile_ticks:
            return "the mote lost power before its log was due in flash"
        if tick < incidents.replacements.get(mote, -math.inf) + 1:
            return "the board was replaced"
        if tick < incidents.restore + 1:
            return "a backup from before it was restored"
        if tick - sample.epoch * self._stored.query.period_ticks < incidents.wipe < self._stored.first_tick:
            return "the mote sampled for a wiped query with the same tag, and did not have this one yet"
        if self._stored.undated_epoch < math.inf:
            return "a clock step was lost with the gateway's time or a backup"
        if mote in incidents.duplicates:
            return "a second board had the mote's address"
        if self._has_stale_numbering(mote, epoch):
            if sample.epoch != epoch:
                return "the mote had the time after a clock step, but not yet its table"
            if incidents.has_stepped_back or max(self._log.power_changes[mote]) > incidents.clock_steps[0]:
                return "the mote missed a clock step back, or rebooted after a step"
        if sample.tag != self._stored.get_span(epoch).tag:
            return "the mote's table was from before its job was merged or split"
        return None

    def _excuse_omission(self, mote, epoch):
        """Return why `mote` took no sample in `epoch`, or None."""
        tick, earlier = self._stored.get_tick(epoch), [e for e in self._samples[mote] if e < epoch]
        if not earlier:
            return "the mote did not have the query yet"
        power_changes = self._log.power_changes[mote][self._samples[mote][max(earlier)].boot :]
        if power_changes and power_changes[0] < tick + 0.5:
            return "the mote was off, or had no time or table since it booted"
        if self._is_duplicated(mote, epoch):
            return "a second board had the mote's address"
        if self._has_stale_numbering(mote, epoch):
            return "the mote's table was from before a clock step"
        if self._incidents.restore > 0 and not self._has_resumed(mote, self._incidents.restore, epoch):
            return "the mote's table was from after a backup that was restored"
        return None

    def _has_stale_numbering(self, mote, epoch):
        """Return whether the clock has stepped, and `mote` has not sampled under a later plan by `epoch`."""
        steps = [step for step in self._incidents.clock_steps if step < self._stored.get_tick(epoch) + 1]
        return bool(steps) and not self._has_resumed(mote, steps[-1], epoch)

    def _has_resumed(self, mote, tick, epoch):
        """Return whether `mote` has sampled by `epoch` under a plan that began after `tick`."""
        stored = self._stored
        return any(
            earlier == sample.epoch
            and tick < stored.get_span(earlier).since_tick <= stored.get_tick(earlier)
            and sample.first_round == stored.get_span(earlier).first_round
            for earlier, sample in self._samples[mote].items()
            if earlier <= epoch
        )

    def _create_database(self, absent):
        """Return a connection whose `history` has the readings, and any windows over them on the motes."""
        case, connection, rows = self._case, connect_oracle(), []
        for mote, samples in self._samples.items():
            attributes = self._world.get_board(mote).node.attributes
            for epoch in range(self._end_epoch):
                sample, tick = samples.get(epoch), self._stored.get_tick(epoch)
                is_present = bool(sample) or self._is_duplicated(mote, epoch)
                if self._stored.query.is_triggered:
                    previous = samples.get(epoch - 1)
                    is_present = sample and previous and previous.boot == sample.boot
                    is_present = is_present and previous.event_count != sample.event_count
                if case.across_rounds:
                    is_present &= mote in self._stored.get_span(epoch).sources - absent.get(epoch, set())
                if is_present:
                    readings = (self._world.readings.get_value(mote, name, tick) for name in SENSOR_NAMES)
                    fixed = mote, attributes.get("floor"), attributes.get("room")
                    rows.append((sample.boot if sample else 0, epoch, *fixed, *readings))
        columns = "boot", "epoch", "nodeid", "floor", "room", *SENSOR_NAMES
        connection.execute(f"CREATE TABLE readings ({', '.join(columns)})")
        connection.executemany(f"INSERT INTO readings VALUES ({', '.join('?' * len(columns))})", rows)
        select = case.windows_sql or "SELECT * FROM history"
        for index, boot in enumerate({0, *(row[0] for row in rows)}):  # A boot resets the windows.
            statement = "INSERT INTO history" if index else "CREATE TABLE history AS"
            connection.execute(
                f"{statement} WITH history AS (SELECT * FROM readings WHERE boot = {boot}) {select}"
            )
        connection.execute("CREATE INDEX by_epoch ON history (epoch)")
        return connection

    def _find_undefined_states(self):
        """Return by epoch the motes whose operator state does not follow from this query's readings."""
        undefined = defaultdict(set)
        for mote, samples in self._samples.items():
            previous, is_defined = None, True
            for epoch, sample in sorted(samples.items()):
                if previous is None or previous.boot != sample.boot:
                    is_defined = True
                else:
                    is_defined &= sample.epoch == previous.epoch + 1
                is_defined &= sample.epoch == epoch
                previous = sample
                if not is_defined:
                    undefined[epoch].add(mote)
            for epoch in range(self._end_epoch):
                undefined[epoch].update([mote] * self._is_duplicated(mote, epoch))
        return undefined

    def _compare_rounds(self, connection, absent):
        stored, case, counts = self._stored, self._case, self._counts
        has_state = case.windows_sql or "CREATE" in case.sql or stored.query.is_triggered
        undefined = self._find_undefined_states() if has_state else {}
        sqlite_sql = case.sqlite_sql.replace(
            case.windows_sql or "SELECT * FROM history", "SELECT * FROM history"
        )
        checked_case = replace(case, sqlite_sql=sqlite_sql, delta_sql="")
        checker = AnswerChecker(checked_case, connection, self._motes, counts)
        for epoch in filter(stored.answers.__contains__, absent):
            answer, claimed = stored.answers[epoch], stored.get_span(epoch).sources - absent[epoch]
            if claimed & undefined.get(epoch, set()):
                counts["not compared: a mote's state spans a wipe, a clock step or two boards"] += 1
                continue
            for mote in claimed if "CREATE" in case.sql else ():
                boot = self._samples[mote][epoch].boot
                connection.execute("DELETE FROM history WHERE nodeid = ? AND boot < ?", (mote, boot))
            errors = []
            for extra in self._list_unplanned_sets(epoch, answer.sources - len(claimed)):
                missing = self._motes.difference(claimed, extra)
                try:
                    checker.check_answer(replace(answer, confirmed_ms=None, missing=missing))
                    break
                except AssertionError as error:
                    errors.append(str(error))
            else:
                raise AssertionError(f"{', '.join(errors)}: {answer}")

    def _list_unplanned_sets(self, epoch, count):
        """Return the sets of `count` motes that an answer may include beyond the sources of its plan.

        Until a restored plan is replaced, relays merge the readings of motes that joined after the backup.
        """
        span = self._stored.get_span(epoch)
        if count <= 0 or span.since_tick > self._incidents.restore:
            return [()]
        sampled = (mote for mote in sorted(self._motes - span.sources) if epoch in self._samples[mote])
        return list(combinations(sampled, count)) or [()]

    def _compare_across_rounds(self, connection, absent):
        """A round without any reading may have been skipped, and windows then omit it."""
        stored, counts = self._stored, self._counts
        last_empty = last_partial = -math.inf
        for epoch in absent:
            sources = stored.get_span(epoch).sources
            if absent[epoch] or sources != stored.get_span(epoch - 1).sources:
                last_partial = epoch
                last_empty = epoch if absent[epoch] == sources else last_empty
            if not (answer := stored.answers.get(epoch)):
                continue
            if epoch - last_partial > stored.lookback and not answer.truncated:
                assert answer.sources == len(sources), f"the window is complete: {answer}"
            counts["answers"] += 1
            if answer.truncated or (epoch - last_empty <= stored.lookback and answer.sources < len(sources)):
                counts["answers not compared"] += 1
            else:
                counts["rows"] += check_rows(self._case, connection, epoch, answer.rows)
