-- Migrates version 1 to version 2. schema.sql documents the new tables and columns.
ALTER TABLE results ADD COLUMN missing TEXT;
ALTER TABLE results ADD COLUMN details TEXT;
ALTER TABLE events ADD COLUMN address INTEGER;

CREATE TABLE names (
    query INTEGER NOT NULL, id TEXT NOT NULL, from_epoch INTEGER NOT NULL, address INTEGER NOT NULL,
    PRIMARY KEY (query, id, from_epoch)
);

CREATE TABLE uptime (id INTEGER PRIMARY KEY, from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL);

CREATE TABLE rollups (
    query INTEGER NOT NULL, span_ms INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, head TEXT NOT NULL, figures BLOB NOT NULL,
    PRIMARY KEY (query, span_ms, time_ms)
);

ALTER TABLE journal RENAME TO old_journal;
CREATE TABLE journal (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, sender INTEGER NOT NULL, body BLOB NOT NULL);
INSERT INTO journal SELECT 0, 0, 0, json FROM state WHERE name = 'progress';
INSERT INTO journal SELECT rowid, time_ms, sender, body FROM old_journal;
DROP TABLE old_journal;
DELETE FROM state WHERE name = 'progress';
INSERT OR IGNORE INTO names
    SELECT queries.id, motes.id, 0, address FROM queries, motes WHERE motes.id != address ORDER BY heard_ms DESC;
UPDATE events SET address = COALESCE(
    (SELECT address FROM motes WHERE motes.id = events.node ORDER BY heard_ms DESC),
    (SELECT address FROM motes WHERE motes.address = events.node)
) WHERE node IS NOT NULL;
INSERT INTO uptime (from_ms, to_ms)
    SELECT first_ms, last_ms
    FROM (SELECT (SELECT MIN(time_ms) FROM results) AS first_ms, (SELECT MAX(time_ms) FROM results) AS last_ms)
    WHERE first_ms IS NOT NULL;
DROP INDEX results_by_time;
