"""The controller's tunable protocol constants, with their derivations."""

from protocol.config import PACKET_LIFETIME_ROUNDS

# Network time.
MAX_SLEW_OFFSET_MS = 60_000  # A larger offset is stepped. A free-running network drifts this far in 3 weeks.
SLEW_INTERVAL_MS = 25_000  # Per millisecond of correction: 40 ppm, which gateways can track.
CLOCK_JITTER_MS = 500  # Error of a gateway's time as read over its connection.
STEP_DELAY_MS = 180_000  # Before a step. A host without an RTC has reached a time server by then.
STALL_MS = 20_000  # A call that is this much overdue indicates a wall-clock step or a stall.
MAX_DOWNTIME_MS = 30 * 86_400_000  # After more, the wall clock is distrusted until a gateway replies.
MOTE_TIME_UPLINKS = 4  # Uplink slotframes, each with a slot, for a gateway to get the time from a mote.
UNSET_GATEWAY_TIMEOUT_MS = 30_000  # A gateway that does so is polled every second.
STEP_PROPAGATION_MS = 5000  # Time for a clock step to reach listening motes.
MAX_CLOCK_LEAD_MS = 1000  # How far a gateway's clock may be ahead of the controller's.
MAX_CLOCK_LAG_MS = 20  # How far a gateway's clock may be behind the controller's.

# Gateway connections.
ACK_TIMEOUT_MS = 1000
MIN_BUSY_BACKOFF_MS, MAX_BUSY_BACKOFF_MS = 50, 2000  # While a gateway's queue is full.
MAX_FRAME_ATTEMPTS = 3  # After more, the connection is polled: another board may be on this port now.
HANDSHAKE_INTERVAL_MS = 200
CLAIM_TIMEOUT_MS = 2500  # For a gateway whose address is claimed to answer a poll, which may wait a second.
CLAIM_REPLY_COUNT = 2  # Replies that prove a duplicate. One may have been in transit before a reboot.
RTT_GAIN = 1 / 8
UNANSWERED_POLLS = 2  # A gateway is dead after this many poll intervals plus `POLL_TIMEOUT_MS`.
POLL_TIMEOUT_MS = 2000

# Requests to motes.
MAX_CONCURRENT = 4  # Requests to listening motes through one gateway.
BURST = 4  # Messages per request before a reply. `MAX_CONCURRENT` bursts fit a relay's queue.
SCHEDULED_BURST = 16  # A sleeping mote's reply takes a slotframe or more, so one burst holds a table.
GATEWAY_QUEUE_BYTES = 10_000  # Limit on the messages that wait at one gateway; below its queue's capacity.
REQUEST_TIMEOUT_MS = 1500  # For the connection and the mote, excluding transmissions on the route.
CONTENTION = 3 * MAX_CONCURRENT  # Attempt durations that elapse per attempt that a message needs.
BACKOFF_FACTOR, MAX_BACKOFF_EXPONENT = 1.5, 8
FAST_RETRIES = 3
RETRY_DELAY_MS = 2000

# Source routes.
AVOIDED_ETX = 1000  # An avoided relay or link is used only if there is no alternative.
FAILED_ETX = 3  # Multiplies the squared count of recently failed requests on routes with a link.
HANDOVER_MS = 400  # From the start of a rendezvous until its packets can be forwarded in another.
DISPATCH_MS = 500  # For a message to reach the gateway.
AWAKE_MARGIN_MS = 5000
MAX_DETOURS = 4  # Best neighbours through which a request that keeps failing is sent in turn.
UNPLANNED_SLOTFRAMES = 2  # Rendezvous interval with a reported parent, if the table is unknown.

# Link estimation.
MIN_QUALITY = 0.02
UNMEASURED_PDR = 0.7  # Assumed for a link that has carried a report but has not been surveyed.
NOISE_SIGMAS = 3.5
QUALITY_TOLERANCE = 0.15  # Relative change that is ignored. A fade within one report interval causes less.
OVERRIDE_TTL_MS = 21_600_000  # An override must expire, because an unused link yields no new measurements.
MAX_OVERRIDE_TTL_FACTOR = 16  # Each failure of a link doubles the time for which it is avoided.
WEAK_QUALITY = 0.3  # A survey during a fade rates a perfect link at 0.06, or by chance at thrice that.
FIRST_PROBE_DELAY_MS = 3 * 3_600_000  # Nine fades in ten end within this time.
PROBE_BACKOFF_FACTOR = 8  # Multiplies the delay each time that the link is still weak.
PROBE_POLL_INTERVAL_MS = 3_600_000
SLOW_BOARD_FACTOR = 1.25  # Boards whose turnaround exceeds their profile's by this factor get longer slots.

# Failure detection and flap damping.
DEATH_TIMEOUT_INTERVALS = 8
"""Slot intervals from a mote's first missed slot to its death. Its children have new parents by then, and
the worst measured fade silences a live mote for this long less than once in a million rounds.
"""
LISTENING_TIMEOUT_MS = 60_000  # A door or a person blocks a link for less than this.
MISSED_REPORTS = 2.5  # Report intervals of silence after which a sleeping mote is suspected.
RETAINED_INTERVALS = 4 * PACKET_LIFETIME_ROUNDS  # Removing a sleeping mote and adding it costs two pushes.
BACKFILL_HORIZON_MS = 90 * 86_400_000  # For this long a dead mote remains a source, and can backfill.
FLAP_LIMIT = 3  # Deaths and restarts within the flap window that mark a mote as flapping.
FLAP_WINDOW_INTERVALS = 200  # In slot intervals. Damping ends after one such window without a flap.
CONFLICT_SLOTFRAMES = 3  # For a mote whose address is claimed to reply, plus two slotframes per hop.

# Discovery and joining.
WINDOW_NEIGHBOURS = 2  # Motes that listen for a dead one, in case the link to one of them is the fault.
ABSENCE_PROBE_SLOTFRAMES = 8  # Minimum interval between pings of an absent mote that always listens.
ABSENCE_PROBE_DIVISOR = 8  # The interval grows to this fraction of its absence: about 90 pings in a year.
DISCOVERY_GAP_SLOTFRAMES = 20  # Initial gap, so that motes do not take a discovery for an echo.
MAX_GAP_DOUBLINGS = 6
BACKOFF_RESET_GAPS = 4  # The gap is reset after this many gaps without a discovery.
DISCOVERY_SLOTFRAMES = 2.5  # A sleeping mote hears it a slotframe after its parent, and replies in the next.
REPORT_GAPS = 12  # Beacon gaps from the last beacon of a survey until all motes have reported.
REPORT_ATTEMPTS = 40
REATTACH_SLOTFRAMES = 3  # A detached subtree rejoins at one hop per slotframe.
SURVEY_SLOTFRAMES = 3  # Time after an incremental plan in which the new mote reports its links.

# Replanning.
MIN_GAIN = 0.01  # Relative gain in remaining lifetime, net of the push. No other budget limits replanning.
IDLE_STEPS_MS = ((1_800_000, 60_000), (10_800_000, 600_000))
"""How long an idle plan runs, and the slotframe of the next. The last is long enough for deep sleep."""
MIN_PERIOD_CHANGE = 0.05  # Relative change of a LIFETIME query's period that justifies a new plan.
FORECAST_TOLERANCE = 0.08  # Tolerated deviation of a battery, as a fraction of its forecast.
MIN_FORECAST_TOLERANCE = 0.02  # Lower bound of that deviation, as a fraction of the capacity.
MIN_GAP_SLOTFRAMES, MAX_GAP_SLOTFRAMES = 32, 1024  # Bounds on the gap before an optional plan.
PLANS_PER_LIFETIME = 25
MIN_REVIEW_GAPS = 16  # A plan whose lifetime is under this many minimum gaps is not reviewed.
AWAY_INTERVALS = 2  # A source that is silent for this many of the plan's longest silences pins its jobs.
PLAN_RETRY_MS, MAX_PLAN_RETRY_MS = 10_000, 3_600_000

# Rollout.
PUSH_COUNT = 2  # Expected sends of a table: one that is not confirmed within a slotframe is resent.
SWITCH_MARGIN_MS = 1000
URGENT_SPARE_SLOTFRAMES = 1  # Allows for one failed rendezvous on the route to a mote.
SPARE_SLOTFRAMES = 3  # Allows for several failed rendezvous, if the plan is not urgent.
FIRST_TABLE_MS = 1500  # Minimum per first table: replies are lost while all motes transmit.
MAX_FIRST_TABLES_MS = 32_000  # Upper bound on the sum of `FIRST_TABLE_MS`.
JOIN_TIME_FACTOR = 2  # Time for the remaining motes to join, as a multiple of the delivery time.
ROUND_TRIPS_PER_BURST = 3  # Two downlink fragments and the reply.

# Results.
MAX_EMPTY_ROUNDS = 10  # After a long interval without data, only this many last rounds get an empty answer.
REROUTE_ATTEMPTS = 200  # Listening motes reroute an operand that missed its slot within this many attempts.
SILENT_ROUND_LIMIT = 3  # Consecutive rounds without any reading after which a warning is emitted.

# Backfill.
FIRST_FIRMWARE_WITH_LOG = 3
HORIZON_STEP_MS = 86_400_000  # Holes expire a day at a time.
CHECKPOINT_ROUNDS = 32  # A revision of a window replays at most this many rounds more than it changes.
ARCHIVE_READ_ROUNDS = 256
MAX_RECEIPT_JOBS = 3  # Jobs with a watermark of their own. The others share the oldest of theirs.
MAX_RECEIPT_FILTER_BYTES = 24  # Exact for 192 consecutive addresses.
MAX_BRANCH_FRAMES = 16  # Per uplink slotframe, below one neighbour of a gateway: most of a relay's queue.
BACKFILL_BRANCHES = 4  # The whole network's rate, in branches.
MAX_BACKFILL_MS = 250  # By which one branch's frames prolong a rendezvous.
BACKFILL_TIME_SHARE = 0.02  # Of the time between two uplink slotframes.
BACKFILL_DUTY_CYCLE_SHARE = 0.25
MIN_BACKLOG_BYTES = 32
BACKLOG_FRAME_STRETCH = 1.1  # A frame may always take this multiple of the shortest one's time.
TRANSFER_SLOTFRAMES = 64  # Bounds what a cut-off mote sends in vain. The rates are then shared out anew.
TRANSFER_TIMEOUT_SLOTFRAMES = 4  # Plus one per hop.
MAX_TRANSFER_DOUBLINGS = 5
