-- Version 3. Times are milliseconds since 1970, UTC.

-- The controller's persistent state. The row 'snapshot' of `state` holds its snapshot as JSON. `journal` holds the
-- fragments of open rounds, and in row 0 the progress as JSON: both change in nearly every commit, so they share a page.
CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE journal (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, sender INTEGER NOT NULL, body BLOB NOT NULL);
-- The rounds that late readings may still revise, in the controller's own encoding.
CREATE TABLE rounds (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, body BLOB NOT NULL, checkpoint TEXT, PRIMARY KEY (query, epoch)
);

CREATE TABLE queries (id INTEGER PRIMARY KEY, text TEXT NOT NULL, columns TEXT NOT NULL, state TEXT NOT NULL, error TEXT);
CREATE TABLE results (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    sources INTEGER NOT NULL, expected INTEGER NOT NULL, truncated INTEGER NOT NULL,
    rows TEXT NOT NULL, -- A JSON array of arrays, in the order of queries.columns.
    missing TEXT, -- A JSON array of motes' ids, or NULL for none.
    details TEXT, -- A JSON object of the answer's optional fields, or NULL for none.
    revision INTEGER NOT NULL DEFAULT 0, -- Above 0 if late readings have revised it. A revision has a new rowid.
    PRIMARY KEY (query, epoch)
);
CREATE INDEX results_by_revision ON results (query, revision) WHERE revision > 0;
-- The readings that are permanently missing. Bounds are inclusive. Spans of one query, mote and cause never adjoin.
CREATE TABLE gaps (
    query INTEGER NOT NULL, address INTEGER NOT NULL, cause TEXT NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, first_ms INTEGER NOT NULL, last_ms INTEGER NOT NULL,
    PRIMARY KEY (query, address, cause, last_epoch)
);
CREATE TABLE plans (
    version INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, strategy TEXT NOT NULL, queries TEXT NOT NULL,
    round_ms INTEGER NOT NULL, lifetime_rounds REAL, bound_rounds REAL
);
-- A forgotten mote keeps its row. Its `id` is reset to its address if another mote takes that id.
CREATE TABLE motes (address INTEGER PRIMARY KEY, id NOT NULL, gateway INTEGER NOT NULL, alive INTEGER NOT NULL, heard_ms INTEGER);
CREATE TABLE links (sender INTEGER NOT NULL, receiver INTEGER NOT NULL, pdr REAL NOT NULL, PRIMARY KEY (sender, receiver));
CREATE TABLE energy (address INTEGER NOT NULL, time_ms INTEGER NOT NULL, remaining_j REAL NOT NULL, level REAL, PRIMARY KEY (address, time_ms));
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER NOT NULL, kind TEXT NOT NULL, node, text TEXT NOT NULL,
    address INTEGER -- The address of the mote whose id was `node` at `time_ms`.
);

-- Results use the ids that motes had at the time. In the results of `query`, `id` refers to `address` from `from_epoch` on.
-- A mote whose id is its address needs no row.
CREATE TABLE names (
    query INTEGER NOT NULL, id TEXT NOT NULL, from_epoch INTEGER NOT NULL, address INTEGER NOT NULL,
    PRIMARY KEY (query, id, from_epoch)
);

-- The intervals in which the daemon ran without a clock step. `id` gives their real order.
CREATE TABLE uptime (id INTEGER PRIMARY KEY, from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL);

-- Summaries of `results`, which also index it by time. They identify motes by address.
-- The row 'rollups' of `state` holds their checkpoint: the last rowid of `results` that they cover.
CREATE TABLE rollups (
    query INTEGER NOT NULL, span_ms INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, head TEXT NOT NULL, figures BLOB NOT NULL,
    PRIMARY KEY (query, span_ms, time_ms)
);
-- The rollups of the shortest span that may count a result which a revision has replaced.
CREATE TABLE stale_rollups (query INTEGER NOT NULL, time_ms INTEGER NOT NULL, PRIMARY KEY (query, time_ms));
