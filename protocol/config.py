"""The protocol's tunable constants, with their derivations. The linker inlines them, so they use no heap.

A time in "attempts" is a multiple of `Mac.get_attempt_ms`.
"""

ETX_DIVISOR = 8  # The unit of all ETX values is an eighth. This is part of the wire format.

# Slotframes.
MAX_SLOTFRAME_MS = 3_600_000  # Longer periods are split, so clocks synchronise and messages pass hourly.
OLD_SLOT_SLOTFRAMES = 4  # Uplink slotframes for which a relay also listens by its clock before a jump.
ABSENCE_LIMIT = 4  # Consecutive empty receive slots after which the receiver shortens its window.
SETTLED_SKEW_SAMPLES = 3  # With fewer, a relay delays its own slot for a late child.

# Time synchronisation.
MAX_SKEW_PPM = 50_000
STEP_THRESHOLD_MS = 1000  # An offset beyond this plus the possible drift is a clock step.
MIN_RESYNC_MS = 250  # A smaller correction is within the attempts of a slot.
RAW_DRIFT_DIVISOR = 25  # Without skew estimates, errors of 1% add up over a few hops to 1/25.
CALIBRATED_DRIFT_DIVISOR = 150
CALIBRATION_SAMPLES = 8
SKEW_SAMPLE_MS = 8000  # Minimum sleep per skew sample. The 4 ms timestamp error is 500 ppm of this.
BASELINE_MS = 600_000
"""Span over which the skew is averaged. Each sleep has its own rate error, with a deviation of 110 ppm, and
the oscillator wanders by 50 ppm in 5 minutes: the Kalman gain for those is a third per 5-minute sleep."""
BASELINE_AGE_FACTOR = 3
"""Multiplies the age of the source's time, which is one period per sleeping hop. With a baseline of B
periods an error grows by (2B + 3)/(2B + 1) per hop: threefold for B = 0, here as a root of the depth."""
SLEW_DIVISOR = 10_000  # A gateway slews towards the controller by at most 100 ppm.

# Guard times.
GUARD_FACTOR = 2  # The guard time is this multiple of the largest recent clock error.
MIN_SKEW_SAMPLES = 2  # With fewer, a clock may be off by its uncompensated drift.
DRIFT_MARGIN = 3  # A bad board drifts by this multiple of its profile's figure.
HOLDOVER_SLOTFRAMES = 38  # No attached mote has an older time: MAX_HOPS plus STALE_SLOTFRAMES.
TIMESTAMP_ERROR_MS = 6  # This much of a measured clock error may be measurement noise.
MAX_ERROR_PPM = 50_000

# Link layer.
REPLAY_WINDOW_S = 10
MAX_UNACKED = 6  # Attempts whose ACK is still accepted, since a board may be slower than its profile.
MAX_SENDERS = 96  # Beyond this the oldest sender is evicted, and frames as old as its last are rejected.
MAX_REASSEMBLIES = 4
MAX_NEIGHBOURS = 32

# Retransmissions.
TYPICAL_FRAME_BYTES = 64  # The frame size that converts an attempt count to a duration.
MIN_ATTEMPTS = 3  # For a peer that has long been absent, or may have no data.
ATTEMPTS_PER_ETX = 6  # Leaves a failure probability of 1 in 400.
MAX_BACKOFF_ATTEMPTS = 64
MAX_STROBE_BACKOFF = 8  # For long frames. The longest gap is then about the 12 attempts of a receive window.
SHORT_AIRTIME_MS = 3  # Below this airtime, repeating an ACK is cheaper than listening for a retransmission.
ACK_COPIES = 2  # With short airtime a copy costs a tenth of a retry, and lets the receiver sleep immediately.
LINGER_ATTEMPTS = 2  # Where ACK copies are expensive, the receiver listens for a retry instead.
WEAK_ETX = 2 * ETX_DIVISOR
WEAK_FAILURES = 2  # Failed attempts to a peer that should be listening.
WEAK_COPIES = 3  # Back-to-back copies of a frame in a deep fade; one arrives half of the time.
WEAK_ACK_COPIES = 6  # In a deep fade, one of these arrives four times in five.
WEAK_LINGER_ATTEMPTS = 4
LATE_TIMEOUTS = 4  # An ACK later than this many timeouts plus LATE_MS was delayed or replayed.
LATE_MS = 100  # A late ACK gives no time sample, and must not inflate later timeouts.

# Failure detection. Failures and refusals count consecutive rendezvous.
EARLY_TX_FAILURES = 2  # From here on the local clock may be the late one.
PARENT_LOST_FAILURES = 3  # A link that is blocked 10% of the time reaches this once in 1,000 rounds.
UNREACHABLE_FAILURES = 6  # From here on the peer gets fewer attempts.
ABSENT_FAILURES = 16  # From here on it gets one, which costs about as much as a successful slot.
BROKEN_LINK_FAILURES = 8  # Reported. One in three fails in a deep fade, so this takes 6,000 rounds.
MAX_REFUSALS = 2  # By the temporary parent. A single one may be a full queue.
STALE_SLOTFRAMES = 6  # Plus one per hop. An older time has been circulating in a loop of detached motes.

# Forwarding.
PACKET_LIFETIME_ROUNDS = 12
"""Rounds for which an operand that missed its slot is queued and awaited. This covers three failed rendezvous
until the parent is lost, four rounds between a neighbour's beacons, and as many hops again."""
DOWN_LIFETIME_SLOTFRAMES = 8  # Uplink slotframes for which a relay queues a downward message.
HOP_LIMIT = 48  # An upward packet that reaches this hop count is in a routing loop.
QUEUE_BYTES = 6144  # Heap limit of a mote's queue in either direction.
PACKET_OVERHEAD_BYTES = 64  # Counted for each queued packet, which also bounds their number.
MIN_QUEUE_BYTES = 1536  # Guaranteed to each direction. The two together take at most this plus QUEUE_BYTES.
GATEWAY_DOWN_BYTES = 16_384  # A gateway has no upward queue.
DATAGRAM_BYTES = 1024  # Approximate size limit of a datagram of partial results.
DOWN_ETX = 5 * ETX_DIVISOR  # Assumed for a link of a source route, which the relay may not have measured.
RETRY_MS = 500  # Initial backoff after a parent fails. It doubles with each failure.
MAX_RETRY_DOUBLINGS = 9  # Limits the backoff to about four minutes.

# The reading log.
LOG_RAM_BYTES = 1536  # Two hourly batches of rows. With the radio layers' state this fits RTC memory.
LOG_CHECK_BYTES = 192  # Growth after which acknowledged readings are discarded, which loads an overlay.
RECEIPT_SLOTFRAMES = 3  # Plus one per hop: the age of the newest receipt at which the log goes to flash.
MIN_LOG_FLUSH_MS = 240_000  # While receipts are overdue, the log is written at intervals of at least this.
MAX_LOG_FLUSH_MS = 1_740_000  # At this interval, mounting littlefs adds a fifth to a ROMFS mote's drain.
LOG_FLUSH_DIVISOR = 64  # Within those limits, the interval is the outage so far divided by this.
LOG_SEGMENT_BYTES = 16_000  # Four littlefs blocks.
LOG_SEGMENTS = 32
LOG_RESERVED_BYTES = 400_000  # Of free flash, for an update: a second image, a package and pending chunks.
MIN_LOG_SEGMENTS = 2  # The log takes these even from that reserve.
LOG_MARGIN_S = 3600  # No round is sampled this long before it begins.
BACKLOG_ROUNDS = 128  # Per message. Equal values take almost no space, but each takes time at both ends.

# Beacons.
REPLY_JITTER_ATTEMPTS = 4
MIN_REPLY_INTERVAL_MS = 500  # Rate limit against replayed solicitations.
REDUNDANCY = 2  # Overheard beacons that suppress a reply, as in Trickle (RFC 6206).
BURST_BEACONS = 3
REDISCOVERY_SLOTFRAMES = 4  # Uplink slotframes for which a rediscovery request is propagated.
ECHO_FACTOR = 4  # For this multiple of the propagation time, a new request counts as an echo.

# Beacon solicitations.
SOLICIT_DELAY_MS = 2500  # For a new board: if its table is in transit, soliciting only wastes energy.
SOLICIT_JITTER_MS = 2500  # Desynchronises boards that are powered on together.
FIRST_SOLICIT_MS = 1000
SOLICIT_MS = 30_000  # Maximum interval between a searching mote's solicitations.
SLOW_SOLICIT_MS = 300_000  # The maximum for a mote that also has slots to try.
SOLICIT_DIVISOR = 200  # Inverse of the maximum channel load from solicitations.
NEW_MOTE_ATTEMPTS = 6  # Listening time after a solicitation.
ORPHAN_ATTEMPTS = 2  # An orphan expects a reply only from a gateway, which replies immediately.

# The search budget: a token bucket of radio-on time, for scans, sweeps and strobes to an absent peer.
SEARCH_BUDGET_MS = 700_000  # Its capacity: 0.85% of two AA cells on an ESP32.
LORA_SEARCH_BUDGET_MS = 2_100_000  # A LoRa board listens at under a third of that power.
BUDGET_REFILL_S = 40 * 86_400  # The refill is then 0.07 mW, under half the usual power at any period.
ROOT_SCAN_DIVISOR = 2  # Scans use this fraction of the capacity. The rest is reserved for sweeps.
DESCENDANT_SCAN_DIVISOR = 10  # The fraction for a mote whose detached parent still answers.

# Discovery windows.
OUTAGE_DIVISOR = 12  # Their interval is at most the outage over this, so two fit in a fifth of it.
WINDOW_SLOTFRAMES = 3  # The interval may always be this many uplink slotframes,
SHORT_OUTAGE_MS = 4_500_000  # and is no longer in an outage of up to this.
MAX_WINDOW_MS = 65_536
WINDOW_AIRTIMES = 16  # Added to a window's length, so that long frames fit.
HOLDOVER_DRIFT_DIVISOR = 12  # Of `Superframe.drift_ppm`: 550 ppm, or 3.7 deviations of a skew estimate.
WIDE_SWEEP_FACTOR = 4  # One sweep in this many covers this multiple of that error, for a bad board.
LIGHT_SLEEP_DIVISOR = 128  # Listening power over light-sleep power, on an ESP32.

# Scans.
SCAN_GROWTH = 3  # The interval between blind scans is this multiple of the search so far.
BLIND_SCAN_DIVISOR = 200  # Inverse of the maximum duty cycle of each of BLIND_SCANS.
SCANS_BEFORE_BLIND = 6  # Scan lengths for which a mote that has the time only scans the slots.
BLIND_SCANS = ((45_000, 0), (1_260_000, 0), (3_660_000, 3_600_000))
"""Duration and first start of each scan when the network's timing is unknown. They cover the beacon interval
of an idle network, two ten-minute periods (a mote skips every other beacon there), and any period."""
TRACKING_DRIFT_DIVISOR = 64  # Bounds the 1% error of a bad board's sleep clock with unknown skew.
TRACKING_TIMEOUT_MS = 4 * 3_600_000

# Attachment.
FORMATION_MS = 180_000  # How long a mote without a table stays awake after the last sign of formation.
DISABLED_MS = 6 * 3_600_000  # After an address conflict.
MAX_PARENTS = 4
UNKNOWN_ETX = 2 * ETX_DIVISOR
AGE_ERROR_DIVISOR = 32  # Ages are counted by sleep clocks, so a child's may be about 2% too low.
TIME_POLL_ATTEMPTS = 8
JOIN_HOLDOFF_ATTEMPTS = 3  # How long a mote delays its slot for one that responds to its beacon.
REVERSAL_ATTEMPTS = 2  # Covers a rejected child's ACK timeout and then its beacon.
REVERSAL_DIVISOR = 4  # After ABSENT_FAILURES, one rejection in this many is followed by that listening.
HOP_ATTEMPTS = 3  # Per hop of its parent's depth, a temporary child's rendezvous is this much earlier.
MIN_OFFSET_MS = 20  # A rendezvous comes after the sampling.
MAX_TEMP_CHILDREN = 16
MAX_MISSES = 3  # Consecutive missed rendezvous after which a temporary child is removed.

# Wakes that only sample.
SAMPLE_ONLY = 1  # The first byte of a saved state whose next wake needs no radio.
SAMPLE_LEAD_MS = 200  # Such a wake may sample this early: twice the time to load the radio's code for a row.

# Link survey.
SURVEY_BEACONS = 24  # Enough to measure a PDR of 0.9 to within 0.06.
MAX_SURVEYED = 256  # Each neighbour takes one small integer in a dict.
MAX_REPORTED = 64  # Neighbours in a mote's result. A gateway reports all, since its links matter most.
DENSE_NEIGHBOURS = 100  # With more neighbours links are plentiful, and the survey is halved.
SETTLE_GAPS = 6  # Beacon intervals from the last received beacon to the report.
PROBES = 12
MAX_UNANSWERED = 3  # After this many initial probes without an ACK, the neighbour is asleep.
PROBING_ATTEMPTS = 8 * PROBES  # Time budget of one series, which yields to the slots.

# Reports.
REPORT_LINKS = 4  # Maximum number of broken links, and of links with traffic counts.
MIN_TRAFFIC_FRAMES = 24  # Minimum sample size for reporting a link's traffic.
NO_TABLE_SLOTFRAMES = 8  # Report interval of a mote without a table. It doubles every two reports.
REPORT_REPEATS = 2  # A new mote repeats its report at this many rendezvous, in case it missed the reply.
EXPEDITED_REPORTS = 3  # A new mote's first reports, each of which keeps its relays awake for seconds.
REPLY_WAIT_MS = 6000  # How long after a slotframe's slots those relays wait for its table.
SLOW_UPLINK_MS = 120_000  # They wait only if the table would otherwise take at least this long per hop.
MAX_LISTEN_MS = 3_600_000  # Limits a `Listen` command.

# A gateway's connection to the controller.
GATEWAY_BUFFER_BYTES = 24_576  # While the controller is unreachable, the oldest entries beyond this are lost.
UPLINK_TIMEOUT_MS = 1000  # A slower ACK is not used as a time sample.
MAX_UPLINK_TIMEOUTS = 5  # The retry interval grows by one timeout per attempt, up to this many.
REJECTED_RETRY_MS = 100
HEARTBEAT_SLOTFRAMES = 2
