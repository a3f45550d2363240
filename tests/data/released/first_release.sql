-- A database that the first release wrote, with a stopped and a running query. Never edit it.
PRAGMA page_size = 4096;
PRAGMA auto_vacuum = 0;
PRAGMA application_id = 1299149925;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE energy (address INTEGER NOT NULL, time_ms INTEGER NOT NULL, remaining_j REAL NOT NULL, level REAL, PRIMARY KEY (address, time_ms));
INSERT INTO "energy" VALUES(2,1797570729320,1000.0,1.0);
INSERT INTO "energy" VALUES(3,1797570729334,1000.0,1.0);
INSERT INTO "energy" VALUES(4,1797570729338,1000.0,1.0);
INSERT INTO "energy" VALUES(5,1797570729340,1000.0,1.0);
INSERT INTO "energy" VALUES(2,1797570729349,1000.0,1.0);
INSERT INTO "energy" VALUES(3,1797570729350,1000.0,1.0);
INSERT INTO "energy" VALUES(4,1797570729351,1000.0,1.0);
INSERT INTO "energy" VALUES(5,1797570729352,1000.0,1.0);
INSERT INTO "energy" VALUES(2,1797570732252,1000.0,1.0);
INSERT INTO "energy" VALUES(3,1797570732253,9.99999000000000137344e+02,1.0);
INSERT INTO "energy" VALUES(4,1797570732254,1000.0,1.0);
INSERT INTO "energy" VALUES(5,1797570732256,1000.0,1.0);
INSERT INTO "energy" VALUES(2,1797570732261,999.99999999,1.0);
INSERT INTO "energy" VALUES(3,1797570732261,9.99999000000000137344e+02,1.0);
INSERT INTO "energy" VALUES(4,1797570732262,9.99999000000000137344e+02,1.0);
INSERT INTO "energy" VALUES(5,1797570732263,1000.0,1.0);
CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER NOT NULL, kind TEXT NOT NULL, node, text TEXT NOT NULL);
INSERT INTO "events" VALUES(1,1797570723112,'gateway',1,'gateway 1 answers on emulator/1');
INSERT INTO "events" VALUES(2,1797570729305,'query',NULL,'query 1 was stopped');
INSERT INTO "events" VALUES(3,1797570729340,'plan',NULL,'the network has formed: an idle plan, with 5 of 5 tables pushed');
INSERT INTO "events" VALUES(4,1797570732256,'plan',NULL,'query 1 was added: a plan for 10,000,000 rounds, with 4 of 5 tables pushed');
CREATE TABLE journal (time_ms INTEGER NOT NULL, sender INTEGER NOT NULL, body BLOB NOT NULL);
INSERT INTO "journal" VALUES(1797570760003,3,X'C0AC00E0140000038010010104');
CREATE TABLE links (sender INTEGER NOT NULL, receiver INTEGER NOT NULL, pdr REAL NOT NULL, PRIMARY KEY (sender, receiver));
INSERT INTO "links" VALUES(1,2,1.0);
INSERT INTO "links" VALUES(1,3,1.0);
INSERT INTO "links" VALUES(2,1,1.0);
INSERT INTO "links" VALUES(2,4,1.0);
INSERT INTO "links" VALUES(3,1,1.0);
INSERT INTO "links" VALUES(3,4,1.0);
INSERT INTO "links" VALUES(4,2,1.0);
INSERT INTO "links" VALUES(4,3,1.0);
INSERT INTO "links" VALUES(4,5,1.0);
INSERT INTO "links" VALUES(5,4,1.0);
CREATE TABLE motes (address INTEGER PRIMARY KEY, id NOT NULL, gateway INTEGER NOT NULL, alive INTEGER NOT NULL, heard_ms INTEGER);
INSERT INTO "motes" VALUES(1,1,1,1,1797570760013);
INSERT INTO "motes" VALUES(2,2,0,1,1797570732261);
INSERT INTO "motes" VALUES(3,3,0,1,1797570732261);
INSERT INTO "motes" VALUES(4,4,0,1,1797570732262);
INSERT INTO "motes" VALUES(5,5,0,1,1797570732263);
CREATE TABLE plans (
    version INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, strategy TEXT NOT NULL, queries TEXT NOT NULL,
    round_ms INTEGER NOT NULL, lifetime_rounds REAL, bound_rounds REAL
);
INSERT INTO "plans" VALUES(1797570729,1797570730720,'shortest','[]',10000,NULL,NULL);
INSERT INTO "plans" VALUES(1797570732,1797570733542,'best','[2]',10000,10000000.0,10000000.0125);
CREATE TABLE queries (id INTEGER PRIMARY KEY, text TEXT NOT NULL, columns TEXT NOT NULL, state TEXT NOT NULL, error TEXT);
INSERT INTO "queries" VALUES(1,'SELECT MAX(light) FROM sensors SAMPLE PERIOD 10s','["MAX(light)"]','stopped',NULL);
INSERT INTO "queries" VALUES(2,'SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 10s','["n"]','running',NULL);
CREATE TABLE results (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    sources INTEGER NOT NULL, expected INTEGER NOT NULL, truncated INTEGER NOT NULL,
    rows TEXT NOT NULL, -- A JSON array of arrays, in the order of queries.columns.
    PRIMARY KEY (query, epoch)
);
INSERT INTO "results" VALUES(2,0,1797570740000,4,4,0,'[[4]]');
INSERT INTO "results" VALUES(2,1,1797570750000,4,4,0,'[[4]]');
INSERT INTO "results" VALUES(2,2,1797570760000,4,4,0,'[[4]]');
CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "state" VALUES('progress','{"version": 1, "time_ms": 1797570760047, "cursors": {"1797570732": [179757077]}, "journal_from_ms": 1797570760000}');
INSERT INTO "state" VALUES('snapshot','{"version": 1, "motes": [{"address": 1, "gateway": true, "alive": true, "heard_ms": 1797570760013, "boot": 1, "serial": 4, "version": 1797570732, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": null, "level": null, "spent_j": 0.001, "counted_j": 0.001, "at_ms": 1797570732260, "drain_w": 1e-05, "capacity_j": 1000.0}}, {"address": 2, "gateway": false, "alive": true, "heard_ms": 1797570732261, "boot": 1, "serial": 4, "version": 1797570732, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0, "counted_j": 0.0, "at_ms": 1797570732260, "drain_w": 1e-05, "capacity_j": 1000.0}}, {"address": 3, "gateway": false, "alive": true, "heard_ms": 1797570732261, "boot": 1, "serial": 4, "version": 1797570732, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.001, "counted_j": 0.001, "at_ms": 1797570732261, "drain_w": 5e-06, "capacity_j": 1000.0000000000001}}, {"address": 4, "gateway": false, "alive": true, "heard_ms": 1797570732262, "boot": 1, "serial": 4, "version": 1797570732, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.001, "counted_j": 0.001, "at_ms": 1797570732262, "drain_w": 1e-05, "capacity_j": 1000.0000000000001}}, {"address": 5, "gateway": false, "alive": true, "heard_ms": 1797570732263, "boot": 1, "serial": 4, "version": 1797570732, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0, "counted_j": 0.0, "at_ms": 1797570732263, "drain_w": 5e-06, "capacity_j": 1000.0}}], "links": [[1, 2, 1.0], [1, 3, 1.0], [2, 1, 1.0], [2, 4, 1.0], [3, 1, 1.0], [3, 4, 1.0], [4, 2, 1.0], [4, 3, 1.0], [4, 5, 1.0], [5, 4, 1.0]], "overruled": [], "queries": [{"id": 1, "text": "SELECT MAX(light) FROM sensors SAMPLE PERIOD 10s", "columns": ["MAX(light)"], "definitions": [], "state": "stopped", "error": null, "started_ms": null, "period_ms": null, "first_round": 0, "observed": {}}, {"id": 2, "text": "SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 10s", "columns": ["n"], "definitions": [], "state": "running", "error": null, "started_ms": 1797570733542, "period_ms": 10000, "first_round": 179757074, "observed": {}}], "definitions": [], "eras": [{"version": 1797570732, "since_ms": 1797570733542, "digest": "84af0b404c34fb4e395b60c2b83eab45d264a411167c844cde896187ad2fba0b", "query_ids": [2], "first_rounds": [179757074], "statements": [{"text": "SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 10s", "definitions": [], "observed": {}, "age_ms": 0, "id": 2}], "periods_ms": [10000], "round_ms": 10000, "nodes": [[1, 1000.0, null, null, {}, 0.0], [2, 1000.0, null, null, {}, 0.0], [3, 1000.0, null, null, {}, 0.0], [4, 1000.0, null, null, {}, 0.0], [5, 1000.0, null, null, {}, 0.0]], "addresses": [1, 2, 3, 4, 5], "bases": [1], "links": [[0, 0, 1, 1, 2, 2, 3, 3, 3, 4], [1, 2, 0, 3, 0, 3, 1, 2, 4, 3], [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]], "strategy": "best", "rounds": [10000000, 10000000.0, 10000000.0125], "drain_j": [[1, 0.0001], [2, 0.0001], [3, 5e-05], [4, 0.0001], [5, 5e-05]], "prices": [[4, 10000.0]], "jobs": [{"placement": {"answer": 1}, "choices": [[[1, [["sensors", [2, 1], 1, true], ["sensors", [3, 1], 1, true], ["sensors", [4, 2], 1, true], ["sensors", [5, 4], 1, true]], {}]]]}]}]}');
CREATE INDEX journal_by_time ON journal (time_ms);
CREATE INDEX results_by_time ON results (time_ms);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',4);
COMMIT;
