-- Migrates version 2 to version 3. schema.sql documents the new tables and columns.
CREATE TABLE rounds (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, body BLOB NOT NULL, checkpoint TEXT, PRIMARY KEY (query, epoch)
);

ALTER TABLE results ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
CREATE INDEX results_by_revision ON results (query, revision) WHERE revision > 0;

CREATE TABLE gaps (
    query INTEGER NOT NULL, address INTEGER NOT NULL, cause TEXT NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, first_ms INTEGER NOT NULL, last_ms INTEGER NOT NULL,
    PRIMARY KEY (query, address, cause, last_epoch)
);

CREATE TABLE stale_rollups (query INTEGER NOT NULL, time_ms INTEGER NOT NULL, PRIMARY KEY (query, time_ms));
