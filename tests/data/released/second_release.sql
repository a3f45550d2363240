-- A database that the second release wrote, with running queries and edited motes. Never edit it.
PRAGMA page_size = 512;
PRAGMA auto_vacuum = 0;
PRAGMA application_id = 1299149925;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE energy (address INTEGER NOT NULL, time_ms INTEGER NOT NULL, remaining_j REAL NOT NULL, level REAL, PRIMARY KEY (address, time_ms));
INSERT INTO "energy" VALUES(3,1799410803681,1000.0,1.0);
INSERT INTO "energy" VALUES(2,1799410803682,1000.0,1.0);
INSERT INTO "energy" VALUES(4,1799410803716,1000.0,1.0);
INSERT INTO "energy" VALUES(6,1799410803716,1000.0,1.0);
INSERT INTO "energy" VALUES(5,1799410803737,1000.0,1.0);
INSERT INTO "energy" VALUES(3,1799410807095,9.99994999999999890829e+02,1.0);
INSERT INTO "energy" VALUES(2,1799410807095,9.99996000000000094618e+02,1.0);
INSERT INTO "energy" VALUES(4,1799410807095,9.99994999999999890829e+02,1.0);
INSERT INTO "energy" VALUES(6,1799410807095,9.99998000000000160977e+02,1.0);
INSERT INTO "energy" VALUES(5,1799410807095,9.99998000000000160977e+02,1.0);
INSERT INTO "energy" VALUES(3,1799410818154,9.99994999999999890829e+02,1.0);
INSERT INTO "energy" VALUES(2,1799410818154,9.99996000000000094618e+02,1.0);
INSERT INTO "energy" VALUES(4,1799410818154,9.99994999999999890829e+02,1.0);
INSERT INTO "energy" VALUES(6,1799410818154,9.99998000000000160977e+02,1.0);
INSERT INTO "energy" VALUES(5,1799410818154,9.99998000000000160977e+02,1.0);
INSERT INTO "energy" VALUES(3,1799410835154,999.994,1.0);
INSERT INTO "energy" VALUES(2,1799410835154,999.994972006175,1.0);
INSERT INTO "energy" VALUES(4,1799410835154,9.99993971994731396107e+02,1.0);
INSERT INTO "energy" VALUES(6,1799410835154,9.99997985982344061994e+02,1.0);
INSERT INTO "energy" VALUES(5,1799410835154,9.99996985981471652859e+02,1.0);
INSERT INTO "energy" VALUES(3,1799410920000,9.99991536536843909736e+02,1.0);
INSERT INTO "energy" VALUES(2,1799410920000,9.99992537911707472624e+02,1.0);
INSERT INTO "energy" VALUES(4,1799410920000,9.99991537461332200085e+02,1.0);
INSERT INTO "energy" VALUES(6,1799410920000,9.99996334473459910427e+02,1.0);
INSERT INTO "energy" VALUES(5,1799410920000,9.99996334432044591249e+02,1.0);
INSERT INTO "energy" VALUES(3,1799410950000,9.99990642737665780259e+02,1.0);
INSERT INTO "energy" VALUES(2,1799410950000,9.99990643060301181294e+02,1.0);
INSERT INTO "energy" VALUES(4,1799410950000,9.99999642958342405997e+02,1.0);
INSERT INTO "energy" VALUES(5,1799410950000,9.99995841127970152249e+02,1.0);
INSERT INTO "energy" VALUES(3,1799411040000,9.99973288227066632333e+02,1.0);
INSERT INTO "energy" VALUES(2,1799411040000,9.99989051375838244005e+02,1.0);
INSERT INTO "energy" VALUES(4,1799411040000,9.99998051071026338842e+02,1.0);
INSERT INTO "energy" VALUES(5,1799411040000,9.99995525041717542042e+02,1.0);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_ms INTEGER NOT NULL, kind TEXT NOT NULL, node, text TEXT NOT NULL,
    address INTEGER -- Of the mote that was called `node` at the time.
);
INSERT INTO "events" VALUES(1,1799410799945,'gateway',1,'gateway 1 answers on emulator/1',1);
INSERT INTO "events" VALUES(2,1799410803681,'joined',3,'mote 3 has joined',3);
INSERT INTO "events" VALUES(3,1799410803682,'joined',2,'mote 2 has joined',2);
INSERT INTO "events" VALUES(4,1799410803716,'joined',4,'mote 4 has joined',4);
INSERT INTO "events" VALUES(5,1799410803716,'joined',6,'mote 6 has joined',6);
INSERT INTO "events" VALUES(6,1799410803737,'joined',5,'mote 5 has joined',5);
INSERT INTO "events" VALUES(7,1799410807095,'plan',NULL,'the network has formed: an idle plan, with 6 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(8,1799410812151,'edited','kitchen','mote 2 is now named kitchen',2);
INSERT INTO "events" VALUES(9,1799410812151,'plan',NULL,'mote 2 is now named kitchen: an idle plan, with 0 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(10,1799410813151,'edited','attic','mote 3 is now named attic',3);
INSERT INTO "events" VALUES(11,1799410814152,'plan',NULL,'mote 3 is now named attic: an idle plan, with 0 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(12,1799410815152,'edited',4,'mote 4 was edited',4);
INSERT INTO "events" VALUES(13,1799410815153,'plan',NULL,'mote 4 was edited: an idle plan, with 0 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(14,1799410835154,'plan',NULL,'query 1 was added: a plan for 9,615,265 rounds, with 6 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(15,1799410843238,'plan',NULL,'query 2 was added: a plan for 1,748,399 rounds, with 6 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(16,1799410921096,'query',NULL,'query 1 was stopped',NULL);
INSERT INTO "events" VALUES(17,1799410923096,'battery',4,'the battery of mote 4 was changed',4);
INSERT INTO "events" VALUES(18,1799410927096,'plan',NULL,'query 1 was stopped: a plan for 2,136,973 rounds, with 6 of 6 tables pushed',NULL);
INSERT INTO "events" VALUES(19,1799410962959,'died',6,'mote 6 does not answer',6);
INSERT INTO "events" VALUES(20,1799410971527,'plan',NULL,'the network has lost 6: a plan for 2,405,271 rounds, with 5 of 5 tables pushed',NULL);
CREATE TABLE journal (id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, sender INTEGER NOT NULL, body BLOB NOT NULL);
INSERT INTO "journal" VALUES(0,0,0,'{"version":2,"time_ms":1799411041064,"cursors":{"1799410971":[59980369,59980369,59980369,59980369,59980369]},"journal_from_ms":1799411040000}');
CREATE TABLE links (sender INTEGER NOT NULL, receiver INTEGER NOT NULL, pdr REAL NOT NULL, PRIMARY KEY (sender, receiver));
INSERT INTO "links" VALUES(3,1,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(1,3,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(2,1,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(1,2,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(4,3,9.81818181818181812126e-01);
INSERT INTO "links" VALUES(3,4,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(6,3,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(3,6,9.80392156862745056677e-01);
INSERT INTO "links" VALUES(5,4,9.79591836734693854893e-01);
INSERT INTO "links" VALUES(4,5,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(2,4,9.81132075471698117397e-01);
INSERT INTO "links" VALUES(4,2,9.81818181818181812126e-01);
CREATE TABLE motes (address INTEGER PRIMARY KEY, id NOT NULL, gateway INTEGER NOT NULL, alive INTEGER NOT NULL, heard_ms INTEGER);
INSERT INTO "motes" VALUES(1,1,1,1,1799411040064);
INSERT INTO "motes" VALUES(2,'kitchen',0,1,1799411040000);
INSERT INTO "motes" VALUES(3,'attic',0,1,1799411040000);
INSERT INTO "motes" VALUES(4,4,0,1,1799411040000);
INSERT INTO "motes" VALUES(5,5,0,1,1799411040000);
INSERT INTO "motes" VALUES(6,6,0,0,1799410920000);
CREATE TABLE names (
    query INTEGER NOT NULL, id TEXT NOT NULL, from_epoch INTEGER NOT NULL, address INTEGER NOT NULL,
    PRIMARY KEY (query, id, from_epoch)
);
INSERT INTO "names" VALUES(1,'kitchen',0,2);
INSERT INTO "names" VALUES(1,'attic',0,3);
INSERT INTO "names" VALUES(2,'kitchen',0,2);
INSERT INTO "names" VALUES(2,'attic',0,3);
INSERT INTO "names" VALUES(3,'kitchen',0,2);
INSERT INTO "names" VALUES(3,'attic',0,3);
INSERT INTO "names" VALUES(4,'kitchen',0,2);
INSERT INTO "names" VALUES(4,'attic',0,3);
INSERT INTO "names" VALUES(5,'kitchen',0,2);
INSERT INTO "names" VALUES(5,'attic',0,3);
INSERT INTO "names" VALUES(6,'kitchen',0,2);
INSERT INTO "names" VALUES(6,'attic',0,3);
CREATE TABLE plans (
    version INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, strategy TEXT NOT NULL, queries TEXT NOT NULL,
    round_ms INTEGER NOT NULL, lifetime_rounds REAL, bound_rounds REAL
);
INSERT INTO "plans" VALUES(1799410807,1799410808150,'shortest','[]',10000,NULL,NULL);
INSERT INTO "plans" VALUES(1799410812,1799410813151,'shortest','[]',10000,NULL,NULL);
INSERT INTO "plans" VALUES(1799410814,1799410815152,'shortest','[]',10000,NULL,NULL);
INSERT INTO "plans" VALUES(1799410815,1799410816153,'shortest','[]',10000,NULL,NULL);
INSERT INTO "plans" VALUES(1799410835,1799410836237,'best','[1]',30000,9615265.0,9618624.96783219);
INSERT INTO "plans" VALUES(1799410843,1799410844480,'best','[1, 2, 3, 4, 5, 6]',30000,1748399.0,1.74895469713722052983e+06);
INSERT INTO "plans" VALUES(1799410927,1799410928310,'best','[2, 3, 4, 5, 6]',30000,2136973.0,2.13763738013127120216e+06);
INSERT INTO "plans" VALUES(1799410971,1799410972694,'best','[2, 3, 4, 5, 6]',30000,2405271.0,2.40543489788468275222e+06);
CREATE TABLE queries (id INTEGER PRIMARY KEY, text TEXT NOT NULL, columns TEXT NOT NULL, state TEXT NOT NULL, error TEXT);
INSERT INTO "queries" VALUES(1,'SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 30s','["n"]','stopped',NULL);
INSERT INTO "queries" VALUES(2,'SELECT * FROM sensors SAMPLE PERIOD 30s','["nodeid", "x", "y", "floor", "room", "humidity", "light", "temperature"]','running',NULL);
INSERT INTO "queries" VALUES(3,'WITH warm AS (SELECT room, temperature AS t FROM sensors WHERE temperature > 5) SELECT room, MAX(t) AS hottest, WINAVG(3, 1, AVG(t)) AS mean FROM warm GROUP BY room SAMPLE PERIOD 30s','["room", "hottest", "mean"]','running',NULL);
INSERT INTO "queries" VALUES(4,'SELECT nodeid, time, light FROM sensors WHERE light > 0 SAMPLE PERIOD 30s HEARTBEAT 2 min','["nodeid", "time", "light"]','running',NULL);
INSERT INTO "queries" VALUES(5,'SELECT a.humidity, b.humidity, CASE WHEN a.humidity > b.humidity THEN ''wetter'' ELSE ''drier'' END AS state FROM sensors a, sensors b WHERE a.nodeid = ''kitchen'' AND b.nodeid = ''attic'' SAMPLE PERIOD 30s','["a.humidity", "b.humidity", "state"]','running',NULL);
INSERT INTO "queries" VALUES(6,'SELECT nodeid, MAX(light) AS peak FROM recent GROUP BY nodeid SAMPLE PERIOD 30s','["nodeid", "peak"]','running',NULL);
CREATE TABLE results (
    query INTEGER NOT NULL, epoch INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    sources INTEGER NOT NULL, expected INTEGER NOT NULL, truncated INTEGER NOT NULL,
    rows TEXT NOT NULL, -- A JSON array of arrays, in the order of queries.columns.
    missing TEXT, -- A JSON array of motes' ids, or NULL for none.
    details TEXT, -- A JSON object of the answer's optional fields, or NULL for none.
    PRIMARY KEY (query, epoch)
);
INSERT INTO "results" VALUES(1,0,1799410860000,5,5,0,'[[5]]',NULL,NULL);
INSERT INTO "results" VALUES(2,0,1799410860000,5,5,0,'[["4", null, null, 2, "lab", 45.24, 432.83, 23.7], ["5", null, null, null, null, 50.88, 412.1, 22.04], ["6", null, null, null, null, 51.45, 529.37, 20.62], ["attic", null, null, 2, "loft", 44.48, 167.22, 22.09], ["kitchen", 4.0, 2.5, 1, "lab", 45.13, 316.56, 21.65]]',NULL,NULL);
INSERT INTO "results" VALUES(3,0,1799410860000,5,5,0,'[[null, 22.04, 21.330002], ["lab", 23.7, 22.675], ["loft", 22.09, 22.09]]',NULL,NULL);
INSERT INTO "results" VALUES(4,0,1799410860000,5,5,0,'[["4", "2027-01-08T12:21:00+00:00", 432.83], ["5", "2027-01-08T12:21:00+00:00", 412.1], ["6", "2027-01-08T12:21:00+00:00", 529.37], ["attic", "2027-01-08T12:21:00+00:00", 167.22], ["kitchen", "2027-01-08T12:21:00+00:00", 316.56]]',NULL,'{"confirmed_ms": 1799410860000}');
INSERT INTO "results" VALUES(5,0,1799410860000,2,2,0,'[[45.13, 44.48, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,0,1799410860000,5,5,0,'[["4", 432.83], ["5", 412.1], ["6", 529.37], ["attic", 167.22], ["kitchen", 316.56]]',NULL,NULL);
INSERT INTO "results" VALUES(1,1,1799410890000,5,5,0,'[[5]]',NULL,NULL);
INSERT INTO "results" VALUES(2,1,1799410890000,5,5,0,'[["4", null, null, 2, "lab", 45.26, 447.09, 23.69], ["5", null, null, null, null, 51.82, 431.25, 22.22], ["6", null, null, null, null, 51.24, 549.89, 20.71], ["attic", null, null, 2, "loft", 44.84, 185.31, 22.11], ["kitchen", 4.0, 2.5, 1, "lab", 45.26, 313.46, 21.57]]',NULL,NULL);
INSERT INTO "results" VALUES(3,1,1799410890000,5,5,0,'[[null, 22.22, 21.397501], ["lab", 23.69, 22.6525], ["loft", 22.11, 22.1]]',NULL,NULL);
INSERT INTO "results" VALUES(4,1,1799410890000,5,5,0,'[["4", "2027-01-08T12:21:30+00:00", 447.09], ["5", "2027-01-08T12:21:30+00:00", 431.25], ["6", "2027-01-08T12:21:30+00:00", 549.89], ["attic", "2027-01-08T12:21:30+00:00", 185.31], ["kitchen", "2027-01-08T12:21:30+00:00", 313.46]]',NULL,'{"confirmed_ms": 1799410890000}');
INSERT INTO "results" VALUES(5,1,1799410890000,2,2,0,'[[45.26, 44.84, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,1,1799410890000,5,5,0,'[["4", 447.09], ["5", 431.25], ["6", 549.89], ["attic", 185.31], ["kitchen", 316.56]]',NULL,NULL);
INSERT INTO "results" VALUES(1,2,1799410920000,5,5,0,'[[5]]',NULL,NULL);
INSERT INTO "results" VALUES(2,2,1799410920000,5,5,0,'[["4", null, null, 2, "lab", 45.28, 437.6, 23.83], ["5", null, null, null, null, 52.09, 450.38, 22.26], ["6", null, null, null, null, 51.43, 563.49, 20.77], ["attic", null, null, 2, "loft", 44.84, 199.61, 22.38], ["kitchen", 4.0, 2.5, 1, "lab", 45.45, 341.67, 21.71]]',NULL,NULL);
INSERT INTO "results" VALUES(3,2,1799410920000,5,5,0,'[[null, 22.26, 21.436666], ["lab", 23.83, 22.691668], ["loft", 22.38, 22.193333]]',NULL,NULL);
INSERT INTO "results" VALUES(4,2,1799410920000,5,5,0,'[["4", "2027-01-08T12:22:00+00:00", 437.6], ["5", "2027-01-08T12:22:00+00:00", 450.38], ["6", "2027-01-08T12:22:00+00:00", 563.49], ["attic", "2027-01-08T12:22:00+00:00", 199.61], ["kitchen", "2027-01-08T12:22:00+00:00", 341.67]]',NULL,'{"confirmed_ms": 1799410920000}');
INSERT INTO "results" VALUES(5,2,1799410920000,2,2,0,'[[45.45, 44.84, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,2,1799410920000,5,5,0,'[["4", 447.09], ["5", 450.38], ["6", 563.49], ["attic", 199.61], ["kitchen", 341.67]]',NULL,NULL);
INSERT INTO "results" VALUES(5,3,1799410950000,2,2,0,'[[46.09, 45.57, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(2,3,1799410950000,4,5,0,'[["4", null, null, 2, "lab", 45.33, 455.95, 23.87], ["5", null, null, null, null, 52.26, 456.27, 22.27], ["attic", null, null, 2, "loft", 45.57, 203.1, 22.34], ["kitchen", 4.0, 2.5, 1, "lab", 46.09, 336.5, 21.79]]','[6]',NULL);
INSERT INTO "results" VALUES(3,3,1799410950000,4,5,0,'[[null, 22.27, 21.75], ["lab", 23.87, 22.743334], ["loft", 22.34, 22.276667]]','[6]',NULL);
INSERT INTO "results" VALUES(4,3,1799410950000,4,5,0,'[["4", "2027-01-08T12:22:30+00:00", 455.95], ["5", "2027-01-08T12:22:30+00:00", 456.27], ["attic", "2027-01-08T12:22:30+00:00", 203.1], ["kitchen", "2027-01-08T12:22:30+00:00", 336.5]]','[6]','{"confirmed_ms": 1799410950000}');
INSERT INTO "results" VALUES(6,3,1799410950000,4,5,0,'[["4", 455.95], ["5", 456.27], ["attic", 203.1], ["kitchen", 341.67]]','[6]',NULL);
INSERT INTO "results" VALUES(2,4,1799410980000,4,4,0,'[["4", null, null, 2, "lab", 46.27, 448.26, 23.77], ["5", null, null, null, null, 52.19, 463.2, 22.46], ["attic", null, null, 2, "loft", 45.79, 216.84, 22.37], ["kitchen", 4.0, 2.5, 1, "lab", 46.43, 341.6, 21.81]]','[6]',NULL);
INSERT INTO "results" VALUES(3,4,1799410980000,4,4,0,'[[null, 22.46, 22.081667], ["lab", 23.77, 22.796667], ["loft", 22.37, 22.363333]]','[6]',NULL);
INSERT INTO "results" VALUES(4,4,1799410980000,4,4,0,'[["4", "2027-01-08T12:23:00+00:00", 448.26], ["5", "2027-01-08T12:23:00+00:00", 463.2], ["attic", "2027-01-08T12:23:00+00:00", 216.84], ["kitchen", "2027-01-08T12:23:00+00:00", 341.6]]','[6]','{"confirmed_ms": 1799410980000}');
INSERT INTO "results" VALUES(5,4,1799410980000,2,2,0,'[[46.43, 45.79, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,4,1799410980000,4,4,0,'[["4", 455.95], ["5", 463.2], ["attic", 216.84], ["kitchen", 341.67]]','[6]',NULL);
INSERT INTO "results" VALUES(2,5,1799411010000,4,4,0,'[["4", null, null, 2, "lab", 46.03, 455.91, 23.86], ["5", null, null, null, null, 51.57, 475.02, 22.45], ["attic", null, null, 2, "loft", 45.92, 228.39, 22.56], ["kitchen", 4.0, 2.5, 1, "lab", 45.89, 360.42, 21.61]]','[6]',NULL);
INSERT INTO "results" VALUES(3,5,1799411010000,4,4,0,'[[null, 22.45, 22.393333], ["lab", 23.86, 22.785002], ["loft", 22.56, 22.423334]]','[6]',NULL);
INSERT INTO "results" VALUES(4,5,1799411010000,4,4,0,'[["4", "2027-01-08T12:23:30+00:00", 455.91], ["5", "2027-01-08T12:23:30+00:00", 475.02], ["attic", "2027-01-08T12:23:30+00:00", 228.39], ["kitchen", "2027-01-08T12:23:30+00:00", 360.42]]','[6]','{"confirmed_ms": 1799411010000}');
INSERT INTO "results" VALUES(5,5,1799411010000,2,2,0,'[[45.89, 45.92, "drier"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,5,1799411010000,4,4,0,'[["4", 455.95], ["5", 475.02], ["attic", 228.39], ["kitchen", 360.42]]','[6]',NULL);
INSERT INTO "results" VALUES(2,6,1799411040000,4,4,0,'[["4", null, null, 2, "lab", 46.7, 445.94, 23.78], ["5", null, null, null, null, 52.05, 496.92, 22.46], ["attic", null, null, 2, "loft", 45.97, 253.94, 22.57], ["kitchen", 4.0, 2.5, 1, "lab", 46.42, 363.74, 21.72]]','[6]',NULL);
INSERT INTO "results" VALUES(3,6,1799411040000,4,4,0,'[[null, 22.46, 22.456667], ["lab", 23.78, 22.758333], ["loft", 22.57, 22.5]]','[6]',NULL);
INSERT INTO "results" VALUES(4,6,1799411040000,4,4,0,'[["4", "2027-01-08T12:24:00+00:00", 445.94], ["5", "2027-01-08T12:24:00+00:00", 496.92], ["attic", "2027-01-08T12:24:00+00:00", 253.94], ["kitchen", "2027-01-08T12:24:00+00:00", 363.74]]','[6]','{"confirmed_ms": 1799411040000}');
INSERT INTO "results" VALUES(5,6,1799411040000,2,2,0,'[[46.42, 45.97, "wetter"]]',NULL,NULL);
INSERT INTO "results" VALUES(6,6,1799411040000,4,4,0,'[["4", 455.91], ["5", 496.92], ["attic", 253.94], ["kitchen", 363.74]]','[6]',NULL);
CREATE TABLE rollups (
    query INTEGER NOT NULL, span_ms INTEGER NOT NULL, time_ms INTEGER NOT NULL,
    first_epoch INTEGER NOT NULL, last_epoch INTEGER NOT NULL, head TEXT NOT NULL, figures BLOB NOT NULL,
    PRIMARY KEY (query, span_ms, time_ms)
);
CREATE TABLE state (name TEXT PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "state" VALUES('snapshot','{"version": 2, "motes": [{"address": 1, "gateway": true, "alive": true, "heard_ms": 1799411040064, "sampled_ms": 0, "died_ms": 0, "kept_until_ms": 0, "lapses_ms": [], "unsteady": false, "installation": 14043615, "board": "24e4b423e9bf", "firmware": 2, "profile": "flat", "sensors": [], "mains": true, "edits": {}, "battery_in_doubt": false, "boot": 1, "serial": 8, "reported_ms": 1799410971527, "table": 674592282, "installing": false, "uplink": null, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": null, "first_level": null, "level": null, "spent_j": 0.011, "counted_j": 0.011, "at_ms": 1799410971527, "drain_w": 1.7326923076923078e-05, "capacity_j": null}}, {"address": 3, "gateway": false, "alive": true, "heard_ms": 1799411040000, "sampled_ms": 1799411040000, "died_ms": 0, "kept_until_ms": 0, "lapses_ms": [], "unsteady": false, "installation": 134002363, "board": "abee34bf01c0", "firmware": 2, "profile": "flat", "sensors": [], "mains": false, "edits": {"name": "attic", "attributes": {"floor": 2, "room": "loft"}}, "battery_in_doubt": false, "boot": 1, "serial": 8, "reported_ms": 1799410971527, "table": 742711756, "installing": false, "uplink": 1, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.026, "counted_j": 0.026, "at_ms": 1799410971527, "drain_w": 1.039494301994302e-05, "capacity_j": 1000.0}}, {"address": 2, "gateway": false, "alive": true, "heard_ms": 1799411040000, "sampled_ms": 1799411040000, "died_ms": 0, "kept_until_ms": 0, "lapses_ms": [], "unsteady": false, "installation": 33755447, "board": "9a96152ed3c2", "firmware": 2, "profile": "flat", "sensors": [], "mains": false, "edits": {"name": "kitchen", "attributes": {"floor": 1, "room": "lab"}, "position": [4.0, 2.5]}, "battery_in_doubt": false, "boot": 1, "serial": 8, "reported_ms": 1799410971527, "table": 651173135, "installing": false, "uplink": 1, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.01, "counted_j": 0.01, "at_ms": 1799410971527, "drain_w": 1.3853988603988605e-05, "capacity_j": 999.9999999999999}}, {"address": 4, "gateway": false, "alive": true, "heard_ms": 1799411040000, "sampled_ms": 1799411040000, "died_ms": 0, "kept_until_ms": 0, "lapses_ms": [], "unsteady": false, "installation": 166248917, "board": "5cc408ade469", "firmware": 2, "profile": "flat", "sensors": [], "mains": false, "edits": {"attributes": {"floor": 2, "room": "lab"}}, "battery_in_doubt": false, "boot": 1, "serial": 8, "reported_ms": 1799410971527, "table": 612497819, "installing": false, "uplink": 2, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.0010000000000000005, "counted_j": 0.01, "at_ms": 1799410971527, "drain_w": 1.385844017094017e-05, "capacity_j": 1000.0000000000001}}, {"address": 6, "gateway": false, "alive": false, "heard_ms": 1799410920000, "sampled_ms": 1799410920000, "died_ms": 1799410962959, "kept_until_ms": 0, "lapses_ms": [1799410962959], "unsteady": false, "installation": 216563915, "board": "106d55981cb3", "firmware": 2, "profile": "flat", "sensors": [], "mains": false, "edits": {}, "battery_in_doubt": false, "boot": 1, "serial": 6, "reported_ms": 1799410843238, "table": 593369929, "installing": true, "uplink": 3, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.004035222276, "counted_j": 0.004035222276, "at_ms": 1799410971527, "drain_w": 0.0, "capacity_j": 1000.0}}, {"address": 5, "gateway": false, "alive": true, "heard_ms": 1799411040000, "sampled_ms": 1799411040000, "died_ms": 0, "kept_until_ms": 0, "lapses_ms": [], "unsteady": false, "installation": 75917609, "board": "e3082978cfad", "firmware": 2, "profile": "flat", "sensors": [], "mains": false, "edits": {}, "battery_in_doubt": false, "boot": 1, "serial": 8, "reported_ms": 1799410971527, "table": 829896004, "installing": false, "uplink": 4, "guest": false, "awake_until_ms": 0, "waits_until_ms": 0, "updating_ms": 0, "turnaround_ms": 0, "rejected": 0, "battery": {"declared_j": 1000.0, "first_level": 1.0, "level": 1.0, "spent_j": 0.004, "counted_j": 0.004, "at_ms": 1799410971527, "drain_w": 6.936431623931625e-06, "capacity_j": 1000.0000000000001}}], "links": [[3, 1, 0.9811320754716981], [1, 3, 0.9803921568627451], [2, 1, 0.9811320754716981], [1, 2, 0.9803921568627451], [4, 3, 0.9818181818181818], [3, 4, 0.9803921568627451], [6, 3, 0.9803921568627451], [3, 6, 0.9803921568627451], [5, 4, 0.9795918367346939], [4, 5, 0.9811320754716981], [2, 4, 0.9811320754716981], [4, 2, 0.9818181818181818]], "overruled": [], "queries": [{"id": 1, "text": "SELECT COUNT(*) AS n FROM sensors SAMPLE PERIOD 30s", "columns": ["n"], "definitions": [], "state": "stopped", "error": null, "started_ms": 1799410836237, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3, 4, 5, 6], "names": {}, "reported": null, "star": [], "built_ins": [], "notices": [], "vocabulary": {"attributes": {}, "texts": []}}, {"id": 2, "text": "SELECT * FROM sensors SAMPLE PERIOD 30s", "columns": ["nodeid", "x", "y", "floor", "room", "humidity", "light", "temperature"], "definitions": [], "state": "running", "error": null, "started_ms": 1799410844480, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3, 4, 5, 6], "names": {}, "reported": null, "star": ["nodeid", "x", "y", "floor", "room", "humidity", "light", "temperature"], "built_ins": [], "notices": [], "vocabulary": {"attributes": {"floor": [2], "room": [""]}, "texts": []}}, {"id": 3, "text": "WITH warm AS (SELECT room, temperature AS t FROM sensors WHERE temperature > 5) SELECT room, MAX(t) AS hottest, WINAVG(3, 1, AVG(t)) AS mean FROM warm GROUP BY room SAMPLE PERIOD 30s", "columns": ["room", "hottest", "mean"], "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "state": "running", "error": null, "started_ms": 1799410844480, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3, 4, 5, 6], "names": {}, "reported": null, "star": [], "built_ins": [], "notices": [], "vocabulary": {"attributes": {"room": [""]}, "texts": ["lab", "loft"]}}, {"id": 4, "text": "SELECT nodeid, time, light FROM sensors WHERE light > 0 SAMPLE PERIOD 30s HEARTBEAT 2 min", "columns": ["nodeid", "time", "light"], "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "state": "running", "error": null, "started_ms": 1799410844480, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3, 4, 5, 6], "names": {}, "reported": null, "star": [], "built_ins": ["time"], "notices": [], "vocabulary": {"attributes": {}, "texts": []}}, {"id": 5, "text": "SELECT a.humidity, b.humidity, CASE WHEN a.humidity > b.humidity THEN ''wetter'' ELSE ''drier'' END AS state FROM sensors a, sensors b WHERE a.nodeid = ''kitchen'' AND b.nodeid = ''attic'' SAMPLE PERIOD 30s", "columns": ["a.humidity", "b.humidity", "state"], "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "state": "running", "error": null, "started_ms": 1799410844480, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3], "names": {"kitchen": 2, "attic": 3}, "reported": null, "star": [], "built_ins": [], "notices": [], "vocabulary": {"attributes": {}, "texts": []}}, {"id": 6, "text": "SELECT nodeid, MAX(light) AS peak FROM recent GROUP BY nodeid SAMPLE PERIOD 30s", "columns": ["nodeid", "peak"], "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "state": "running", "error": null, "started_ms": 1799410844480, "period_ms": 30000, "first_round": 59980362, "observed": {}, "sources": [2, 3, 4, 5, 6], "names": {}, "reported": null, "star": [], "built_ins": [], "notices": [], "vocabulary": {"attributes": {}, "texts": ["lab", "loft"]}}], "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "plans": [{"version": 1799410971, "since_ms": 1799410972694, "digest": "86879cf924246d644c1900553fd66927d300e59886aad03da9c34f3504ee2e32", "query_ids": [2, 3, 4, 5, 6], "first_rounds": [59980362, 59980362, 59980362, 59980362, 59980362], "statements": [{"text": "SELECT * FROM sensors SAMPLE PERIOD 30s", "definitions": [], "observed": {}, "age_ms": 118479, "id": 2, "names": {}, "reported": null, "star": ["nodeid", "x", "y", "floor", "room", "humidity", "light", "temperature"], "width": 8, "vocabulary": {"attributes": {"floor": [2], "room": [""]}, "texts": []}}, {"text": "WITH warm AS (SELECT room, temperature AS t FROM sensors WHERE temperature > 5) SELECT room, MAX(t) AS hottest, WINAVG(3, 1, AVG(t)) AS mean FROM warm GROUP BY room SAMPLE PERIOD 30s", "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "observed": {}, "age_ms": 118479, "id": 3, "names": {}, "reported": null, "star": [], "width": 3, "vocabulary": {"attributes": {"room": [""]}, "texts": ["lab", "loft"]}}, {"text": "SELECT nodeid, time, light FROM sensors WHERE light > 0 SAMPLE PERIOD 30s HEARTBEAT 2 min", "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "observed": {}, "age_ms": 118479, "id": 4, "names": {}, "reported": null, "star": [], "width": 3, "vocabulary": {"attributes": {}, "texts": []}}, {"text": "SELECT a.humidity, b.humidity, CASE WHEN a.humidity > b.humidity THEN ''wetter'' ELSE ''drier'' END AS state FROM sensors a, sensors b WHERE a.nodeid = ''kitchen'' AND b.nodeid = ''attic'' SAMPLE PERIOD 30s", "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "observed": {}, "age_ms": 118479, "id": 5, "names": {"kitchen": 2, "attic": 3}, "reported": null, "star": [], "width": 3, "vocabulary": {"attributes": {}, "texts": []}}, {"text": "SELECT nodeid, MAX(light) AS peak FROM recent GROUP BY nodeid SAMPLE PERIOD 30s", "definitions": ["CREATE STORAGE POINT recent SIZE 3 AS (SELECT nodeid, light FROM sensors SAMPLE PERIOD 30s)"], "observed": {}, "age_ms": 118479, "id": 6, "names": {}, "reported": null, "star": [], "width": 2, "vocabulary": {"attributes": {}, "texts": ["lab", "loft"]}}], "periods_ms": [30000, 30000, 30000, 30000, 30000], "round_ms": 30000, "nodes": [[1, null, null, null, {}, 0.0, null], ["attic", 999.9904405999348, null, null, {"floor": 2, "room": "loft"}, 0.0, null], ["kitchen", 999.9904411051161, 4.0, 2.5, {"floor": 1, "room": "lab"}, 0.0, null], [4, 999.9994409454695, null, null, {"floor": 2, "room": "lab"}, 0.0, null], [5, 999.9957512387527, null, null, {}, 0.0, null]], "addresses": [1, 3, 2, 4, 5], "known": [[1, 1], [6, 6], [5, 5], ["kitchen", 2], ["attic", 3], [4, 4]], "turnaround_ms": 0, "bases": [1], "links": [[0, 0, 1, 1, 2, 2, 3, 3, 3, 4], [1, 2, 0, 3, 0, 3, 1, 2, 4, 3], [0.9803921568627451, 0.9803921568627451, 0.9811320754716981, 0.9803921568627451, 0.9811320754716981, 0.9811320754716981, 0.9818181818181818, 0.9818181818181818, 0.9811320754716981, 0.9795918367346939]], "strategy": "best", "rounds": [2405271, 2405271.754037594, 2405434.8978846828], "drain_j": [[1, 0.0005198076923076924], ["attic", 0.0003118482905982906], ["kitchen", 0.00041561965811965816], [4, 0.00041575320512820515], [5, 0.00020809294871794874]], "prices": [[4, 2405.273098716417]], "jobs": [{"placement": {"answer": 1}, "choices": [[[1, [["sensors", ["attic", 1], 1, true], ["sensors", ["kitchen", 1], 1, true], ["sensors", [4, "attic"], 1, true], ["sensors", [5, 4], 1, true]], {}]]]}, {"placement": {"answer": 1}, "choices": [[[1, [["warm", ["attic", 1], 1, true], ["warm", ["kitchen", 1], 1, true], ["warm", [4, "kitchen"], 1, true], ["warm", [5, 4], 1, true]], {}]]]}, {"placement": {"answer": 1}, "choices": [[[1, [["sensors", ["attic", 1], 1, true], ["sensors", ["kitchen", 1], 1, true], ["sensors", [4, "kitchen"], 1, true], ["sensors", [5, 4], 1, true]], {}]]]}, {"placement": {"a": "kitchen", "b": "attic", "join": 1, "answer": 1}, "choices": [[[1, [["a", ["kitchen", 1], 1, false], ["b", ["attic", 1], 1, false]], {}]]]}, {"placement": {"answer": 1}, "choices": [[[1, [["recent", ["attic", 1], 1, true], ["recent", ["kitchen", 1], 1, true], ["recent", [4, "kitchen"], 1, true], ["recent", [5, 4], 1, true]], {}]]]}]}], "updates": {}, "memories": {"3": {"epoch": 6, "states": [[54766951, null, [[0, [[[null], [[1, [22.459999084472656, 22.459999084472656, 22.450000762939453, 6]]]], [[0], [[1, [22.75, 22.790000915527344, 22.735000610351562, 6]]]], [[1], [[1, [22.56999969482422, 22.3700008392334, 22.559999465942383, 6]]]]]]]]], "lacked": [[6, 6]]}}, "attendance": {"(59980362, 4)": {"closed": 59980368, "heard": [["sensors", 3, 59980368], ["sensors", 6, 59980364], ["sensors", 2, 59980368], ["sensors", 4, 59980368], ["sensors", 5, 59980368]]}}}');
CREATE TABLE uptime (id INTEGER PRIMARY KEY, from_ms INTEGER NOT NULL, to_ms INTEGER NOT NULL);
INSERT INTO "uptime" VALUES(1,1799410799945,1799411041064);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',20);
COMMIT;
