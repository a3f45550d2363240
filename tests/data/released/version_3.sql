-- A database of version 3. Every later version must open it whole: never edit it.
PRAGMA application_id = 1299149925;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE energy (address INTEGER NOT NULL, time_ms INTEGER NOT NULL, remaining_j REAL NOT NULL, level REAL, PRIMARY KEY (address, time_ms));
INSERT INTO "energy" VALUES(4,1797555970611,1000.0,1.0);
INSERT INTO "energy" VALUES(5,1797555970611,1000.0,1.0);
INSERT INTO "energy" VALUES(3,1797555970614,1000.0,1.0);
INSERT INTO "energy" VALUES(2,1797555970614,1000.0,1.0);
INSERT INTO "energy" VALUES(4,1797555970620,9.99999999480555516132e+02,1.0);
INSERT INTO "energy" VALUES(5,1797555970621,9.99999999792222183693e+02,1.0);
INSERT INTO "energy" VALUES(3,1797555970623,9.99999999792513790449e+02,1.0);
INSERT INTO "energy" VALUES(2,1797555970624,9.99998999584881062205e+02,1.0);
CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER NOT NULL, kind TEXT NOT NULL, node, text TEXT NOT NULL, address INTEGER);
INSERT INTO "events" VALUES(1,1797555967064,'gateway',1,'gateway 1 answers on /dev/ttyUSB0',1);
INSERT INTO "events" VALUES(2,1797555968834,'joined',4,'mote 4 has joined',4);
INSERT INTO "events" VALUES(3,1797555968871,'joined',5,'mote 5 has joined',5);
INSERT INTO "events" VALUES(4,1797555968926,'joined',3,'mote 3 has joined',3);
INSERT INTO "events" VALUES(5,1797555968968,'joined',2,'mote 2 has joined',2);
INSERT INTO "events" VALUES(6,1797555970614,'plan',NULL,'query 1 was added: a plan for 9,625,668 rounds, with 5 of 5 tables pushed',NULL);
CREATE TABLE gaps (
    query INTEGER NOT NULL, address INTEGER NOT NULL, cause TEXT NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, first_ms INTEGER NOT NULL, last_ms INTEGER NOT NULL,
    PRIMARY KEY (query, address, cause, last_epoch)
);
INSERT INTO "gaps" VALUES(1,5,'log_full',1,2,1797555973000,1797555974000);
CREATE TABLE journal (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, sender INTEGER NOT NULL, body BLOB NOT NULL);
INSERT INTO "journal" VALUES(0,0,0,'{"version": 1, "time_ms": 1797555974047, "cursors": {"1797555970": [1797555975]}, "journal_from_ms": 1797555974000}');
INSERT INTO "journal" VALUES(1,1797555974003,3,X'870200870600000380100102040100000041');
CREATE TABLE links (sender INTEGER NOT NULL, receiver INTEGER NOT NULL, pdr REAL NOT NULL, PRIMARY KEY (sender, receiver));
INSERT INTO "links" VALUES(2,4,9.81818181818181812126e-01);
INSERT INTO "links" VALUES(3,4,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(5,4,9.81818181818181812126e-01);
INSERT INTO "links" VALUES(4,5,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(2,1,9.81818181818181812126e-01);
INSERT INTO "links" VALUES(3,1,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(1,3,9.82456140350877138445e-01);
INSERT INTO "links" VALUES(4,3,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(1,2,9.82456140350877138445e-01);
INSERT INTO "links" VALUES(4,2,9.80392156862745056677e-01);
CREATE TABLE motes (address INTEGER PRIMARY KEY, id NOT NULL, gateway INTEGER NOT NULL, alive INTEGER NOT NULL, heard_ms INTEGER);
INSERT INTO "motes" VALUES(1,1,1,1,1797555974018);
INSERT INTO "motes" VALUES(2,2,0,1,1797555970624);
INSERT INTO "motes" VALUES(3,3,0,1,1797555970623);
INSERT INTO "motes" VALUES(4,4,0,1,1797555970620);
INSERT INTO "motes" VALUES(5,5,0,1,1797555970621);
CREATE TABLE names (
    query INTEGER NOT NULL, id TEXT NOT NULL, from_epoch INTEGER NOT NULL, address INTEGER NOT NULL,
    PRIMARY KEY (query, id, from_epoch)
);
INSERT INTO "names" VALUES(1,'attic',0,5);
CREATE TABLE plans (
    version INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, strategy TEXT NOT NULL, queries TEXT NOT NULL,
    round_ms INTEGER NOT NULL, lifetime_rounds REAL, bound_rounds REAL
);
INSERT INTO "plans" VALUES(1797555970,1797555971855,'best','[1]',1000,9625668.0,9.62566846123416163059e+06);
CREATE TABLE queries (id INTEGER PRIMARY KEY, text TEXT NOT NULL, columns TEXT NOT NULL, state TEXT NOT NULL, error TEXT);
INSERT INTO "queries" VALUES(1,'SELECT COUNT(*) AS n, SUM(bit) AS bits FROM sensors SAMPLE PERIOD 1s','["n", "bits"]','running',NULL);
CREATE TABLE results (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    sources INTEGER NOT NULL, expected INTEGER NOT NULL, truncated INTEGER NOT NULL,
    rows TEXT NOT NULL, missing TEXT, details TEXT, revision INTEGER NOT NULL DEFAULT 0, -- A JSON array of arrays, in the order of queries.columns.
    PRIMARY KEY (query, epoch)
);
INSERT INTO "results" VALUES(1,0,1797555972000,4,4,0,'[[4, 60.0]]',NULL,NULL,0);
INSERT INTO "results" VALUES(1,2,1797555974000,4,4,0,'[[4, 60.0]]','[9, "attic"]',NULL,0);
INSERT INTO "results" VALUES(1,1,1797555973000,3,4,0,'[[3, 28.0]]','["attic"]',NULL,1);
CREATE TABLE rollups (
    query INTEGER NOT NULL, span_ms INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, head TEXT NOT NULL, figures BLOB NOT NULL,
    PRIMARY KEY (query, span_ms, time_ms)
);
INSERT INTO "rollups" VALUES(1,600000,1797555600000,0,2,'[[[]],3,0,[9,5],false]',X'0000000000000840000000000000284000000000000010400000000000001040000000000000084000000000008066400000000000004E400000000000004E40');
INSERT INTO "rollups" VALUES(1,7200000,1797552000000,0,2,'[[[]],3,0,[9,5],false]',X'0000000000000840000000000000284000000000000010400000000000001040000000000000084000000000008066400000000000004E400000000000004E40');
INSERT INTO "rollups" VALUES(1,86400000,1797552000000,0,2,'[[[]],3,0,[9,5],false]',X'0000000000000840000000000000284000000000000010400000000000001040000000000000084000000000008066400000000000004E400000000000004E40');
CREATE TABLE rounds (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, body BLOB NOT NULL, checkpoint TEXT, PRIMARY KEY (query, epoch)
);
CREATE TABLE stale_rollups (query INTEGER NOT NULL, time_ms INTEGER NOT NULL, PRIMARY KEY (query, time_ms));
INSERT INTO "stale_rollups" VALUES(1,1797555600000);
CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "state" VALUES('snapshot','{"version": 1, "motes": [{"address": 1, "gateway": true, "alive": true, "heard_ms": 1797555974018, "boot": 1, "serial": 2, "version": 1797555970, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": null, "level": null, "spent_j": 0.004, "counted_j": 0.004, "at_ms": 1797555970614, "drain_w": 0.0001037068833943834, "capacity_j": 1000.0}}, {"address": 4, "gateway": false, "alive": true, "heard_ms": 1797555970620, "boot": 1, "serial": 2, "version": 1797555970, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0, "counted_j": 0.005, "at_ms": 1797555970615, "drain_w": 0.0001038888888888889, "capacity_j": 1000.0}}, {"address": 5, "gateway": false, "alive": true, "heard_ms": 1797555970621, "boot": 1, "serial": 2, "version": 1797555970, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0, "counted_j": 0.002, "at_ms": 1797555970617, "drain_w": 5.194444444444445e-05, "capacity_j": 1000.0}}, {"address": 3, "gateway": false, "alive": true, "heard_ms": 1797555970623, "boot": 1, "serial": 2, "version": 1797555970, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0, "counted_j": 0.004, "at_ms": 1797555970619, "drain_w": 5.187156593406593e-05, "capacity_j": 1000.0}}, {"address": 2, "gateway": false, "alive": true, "heard_ms": 1797555970624, "boot": 1, "serial": 2, "version": 1797555970, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.001, "counted_j": 0.005, "at_ms": 1797555970620, "drain_w": 0.00010377976190476192, "capacity_j": 1000.0000000000001}}], "links": [[2, 4, 0.9818181818181818], [3, 4, 0.9811320754716981], [5, 4, 0.9818181818181818], [4, 5, 0.9803921568627451], [2, 1, 0.9818181818181818], [3, 1, 0.9811320754716981], [1, 3, 0.9824561403508771], [4, 3, 0.9803921568627451], [1, 2, 0.9824561403508771], [4, 2, 0.9803921568627451]], "overruled": [], "queries": [{"id": 1, "text": "SELECT COUNT(*) AS n, SUM(bit) AS bits FROM sensors SAMPLE PERIOD 1s", "columns": ["n", "bits"], "definitions": [], "state": "running", "error": null, "started_ms": 1797555971855, "period_ms": 1000, "first_round": 1797555972, "observed": {}}], "definitions": [], "eras": [{"version": 1797555970, "since_ms": 1797555971855, "digest": "a49acff73fb2f55b3a15833a3f3d837e6114ff8234b968607e7b249fde4426ff", "query_ids": [1], "first_rounds": [1797555972], "statements": [{"text": "SELECT COUNT(*) AS n, SUM(bit) AS bits FROM sensors SAMPLE PERIOD 1s", "definitions": [], "observed": {}, "age_ms": 0, "id": 1}], "periods_ms": [1000], "round_ms": 1000, "nodes": [[1, 1000.0, null, null, {}, 0.0], [4, 1000.0, null, null, {}, 0.0], [5, 1000.0, null, null, {}, 0.0], [3, 1000.0, null, null, {}, 0.0], [2, 1000.0, null, null, {}, 0.0]], "addresses": [1, 4, 5, 3, 2], "bases": [1], "links": [[0, 0, 1, 1, 1, 2, 3, 3, 4, 4], [3, 4, 2, 3, 4, 1, 0, 1, 0, 1], [0.9824561403508771, 0.9824561403508771, 0.9803921568627451, 0.9803921568627451, 0.9803921568627451, 0.9818181818181818, 0.9811320754716981, 0.9811320754716981, 0.9818181818181818, 0.9818181818181818]], "strategy": "best", "rounds": [9625668, 9625668.44919786, 9625668.461234162], "drain_j": [[1, 0.0001037068833943834], [4, 0.0001038888888888889], [5, 5.194444444444445e-05], [3, 5.187156593406593e-05], [2, 0.00010377976190476192]], "prices": [[4, 9625.66844919786]], "jobs": [{"placement": {"answer": 1}, "choices": [[[1, [["sensors", [4, 2], 1, true], ["sensors", [5, 4], 1, true], ["sensors", [3, 1], 1, true], ["sensors", [2, 1], 1, true]], {}]]]}]}]}');
INSERT INTO "state" VALUES('rollups','{"rowid": 2, "keys": {"1": []}}');
CREATE TABLE uptime (id INTEGER PRIMARY KEY, from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL);
INSERT INTO "uptime" VALUES(1,1797555972000,1797555974000);
CREATE INDEX results_by_revision ON results (query, revision) WHERE revision > 0;
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',6);
COMMIT;
