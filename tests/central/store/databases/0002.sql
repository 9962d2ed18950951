-- A small synthetic database as schema 0002 wrote it. Never edit it: each schema adds a file of its own.
BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0002');
CREATE TABLE alerts (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	kind TEXT NOT NULL,
	feeder_id INTEGER NOT NULL,
	site_id INTEGER,
	message TEXT NOT NULL,
	raised_at BIGINT NOT NULL,
	cleared_at BIGINT,
	delivered_at BIGINT,
	CONSTRAINT fk_alerts_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id),
	CONSTRAINT fk_alerts_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
);
INSERT INTO "alerts" VALUES(1,'breach',1,3,'far went 17.39 kVA outside its limits from 2026-01-15T12:01:00Z',1768478580000000,NULL,NULL);
INSERT INTO "alerts" VALUES(2,'breach',1,1,'near went 7.00 kVA outside its limits from 2026-01-15T12:04:00Z',1768478700000000,NULL,NULL);
CREATE TABLE audit (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	at BIGINT NOT NULL,
	actor TEXT NOT NULL,
	action TEXT NOT NULL,
	subject TEXT NOT NULL,
	detail JSON NOT NULL
);
INSERT INTO "audit" VALUES(1,1768478580000000,'ops','curtail','site near','{"id": 1, "export_kw": 1, "reason": "line work", "expires_at": "2026-01-15T12:45:00+00:00"}');
INSERT INTO "audit" VALUES(2,1768478580000000,'ops','forecast','feeder lane','{"start": "2026-01-15T12:00:00+00:00", "end": "2026-01-15T13:00:00+00:00", "customers": 1}');
CREATE TABLE curtailments (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	feeder_id INTEGER NOT NULL,
	site_id INTEGER,
	export_kw DOUBLE NOT NULL,
	reason TEXT NOT NULL,
	actor TEXT NOT NULL,
	created_at BIGINT NOT NULL,
	expires_at BIGINT NOT NULL,
	lifted_at BIGINT,
	CONSTRAINT fk_curtailments_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id),
	CONSTRAINT fk_curtailments_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
);
INSERT INTO "curtailments" VALUES(1,1,1,1.0,'line work','ops',1768478580000000,1768481100000000,NULL);
CREATE TABLE envelopes (
	site_id INTEGER NOT NULL,
	"end" BIGINT NOT NULL,
	start BIGINT NOT NULL,
	issued_at BIGINT NOT NULL,
	export_kw DOUBLE NOT NULL,
	import_kw DOUBLE,
	vertices JSON,
	binding TEXT,
	flags JSON,
	CONSTRAINT pk_envelopes PRIMARY KEY (site_id, "end", start),
	CONSTRAINT fk_envelopes_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
)
 WITHOUT ROWID

;
INSERT INTO "envelopes" VALUES(1,1768478580000000,1768478400000000,1768478400000000,3.7507,4.0,'[[-4.0, -0.5], [3.7507, -0.5], [3.1602, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(1,1768480200000000,1768478580000000,1768478580000000,1.0,4.0,'[[-4.0, -0.5], [1.0, -0.5], [1.0, 0.5], [-4.0, 0.5]]','curtailed by the operator','["curtailed by the operator"]');
INSERT INTO "envelopes" VALUES(1,1768481100000000,1768480200000000,1768478580000000,1.0,4.0,'[[-4.0, -0.5], [1.0, -0.5], [1.0, 0.5], [-4.0, 0.5]]','curtailed by the operator','["curtailed by the operator"]');
INSERT INTO "envelopes" VALUES(1,1768482000000000,1768481100000000,1768478580000000,3.7507,4.0,'[[-4.0, -0.5], [3.7507, -0.5], [3.1602, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(1,221876928000000000,1768482000000000,1768478400000000,0.5,NULL,NULL,NULL,NULL);
INSERT INTO "envelopes" VALUES(2,1768480200000000,1768478400000000,1768478400000000,3.0075,4.0,'[[-4.0, -0.5], [3.0075, -0.5], [2.4819, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(2,1768482000000000,1768480200000000,1768478400000000,3.0075,4.0,'[[-4.0, -0.5], [3.0075, -0.5], [2.4819, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(2,221876928000000000,1768482000000000,1768478400000000,0.5,NULL,NULL,NULL,NULL);
INSERT INTO "envelopes" VALUES(3,1768480200000000,1768478400000000,1768478400000000,2.6156,4.0,'[[-4.0, -0.5], [2.3218, -0.5], [2.6156, -0.4805], [2.1297, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(3,1768482000000000,1768480200000000,1768478400000000,2.6156,4.0,'[[-4.0, -0.5], [2.3218, -0.5], [2.6156, -0.4805], [2.1297, 0.5], [-4.0, 0.5]]','voltage at bus pole3, phase A',NULL);
INSERT INTO "envelopes" VALUES(3,221876928000000000,1768482000000000,1768478400000000,0.5,NULL,NULL,NULL,NULL);
CREATE TABLE events (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	site_id INTEGER NOT NULL,
	verdict TEXT NOT NULL,
	start BIGINT NOT NULL,
	"end" BIGINT NOT NULL,
	peak_excess_kw DOUBLE NOT NULL,
	peak_excess_kva DOUBLE NOT NULL,
	excess_kwh DOUBLE NOT NULL,
	readings INTEGER NOT NULL,
	CONSTRAINT fk_events_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
);
INSERT INTO "events" VALUES(1,3,'breach',1768478460000000,1768478580000000,1.76225182559918422953e+01,1.73910391756789515227e+01,5.87417275199728083912e-01,2);
INSERT INTO "events" VALUES(2,1,'breach',1768478640000000,1768478700000000,7.0,7.0,1.16666666666666668517e-01,1);
CREATE TABLE feeders (
	id INTEGER NOT NULL,
	name TEXT NOT NULL,
	timezone TEXT DEFAULT 'UTC' NOT NULL,
	v_min_pu DOUBLE,
	v_max_pu DOUBLE,
	wanted_runs INTEGER DEFAULT '0' NOT NULL,
	state_at BIGINT,
	state JSON,
	customers JSON,
	geometry JSON, cycle_s DOUBLE,
	CONSTRAINT pk_feeders PRIMARY KEY (id),
	CONSTRAINT uq_feeders_name UNIQUE (name)
);
INSERT INTO "feeders" VALUES(1,'lane','UTC+10:00',0.95,1.05,1,1768478580000000,'{"v_pu": [1.0673, 1.0794, 1.0918, 0.995], "loading": [0.372, 0.385, 0.397]}','["near", "middle", "far", "shop"]','{"format": 1, "buses": [{"name": "pole0", "x": null, "y": null}, {"name": "pole1", "x": null, "y": null}, {"name": "pole2", "x": null, "y": null}, {"name": "pole3", "x": null, "y": null}], "branches": [{"name": "span1", "kind": "line", "from": "pole0", "to": "pole1"}, {"name": "span2", "kind": "line", "from": "pole1", "to": "pole2"}, {"name": "span3", "kind": "line", "from": "pole2", "to": "pole3"}], "customers": [{"name": "near", "bus": "pole1", "site": "near", "phases": "A"}, {"name": "middle", "bus": "pole2", "site": "middle", "phases": "A"}, {"name": "far", "bus": "pole3", "site": "far", "phases": "A"}, {"name": "shop", "bus": "pole3", "site": null, "phases": "B"}]}',NULL);
CREATE TABLE forecasts (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	feeder_id INTEGER NOT NULL,
	"end" BIGINT NOT NULL,
	payload TEXT NOT NULL,
	CONSTRAINT fk_forecasts_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id)
);
INSERT INTO "forecasts" VALUES(1,1,1768482000000000,'{"format":1,"start":"2026-01-15T12:00:00Z","interval_minutes":30,"demand_kw":{"shop":[1.0,2.0]}}');
CREATE TABLE hours (
	site_id INTEGER NOT NULL,
	start BIGINT NOT NULL,
	compliant_s DOUBLE NOT NULL,
	breach_s DOUBLE NOT NULL,
	unavoidable_s DOUBLE NOT NULL,
	fallback_s DOUBLE NOT NULL,
	export_kwh DOUBLE NOT NULL,
	import_kwh DOUBLE NOT NULL,
	excess_kwh DOUBLE NOT NULL, leased_kwh DOUBLE DEFAULT '0' NOT NULL,
	CONSTRAINT pk_hours PRIMARY KEY (site_id, start),
	CONSTRAINT fk_hours_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
)
 WITHOUT ROWID

;
INSERT INTO "hours" VALUES(1,1768478400000000,0.0,60.0,0.0,0.0,1.33333333333333331482e-01,0.0,1.16666666666666668517e-01,0.0);
INSERT INTO "hours" VALUES(3,1768478400000000,60.0,120.0,0.0,0.0,6.73333333333333339254e-01,0.0,5.87417275199728083912e-01,0.0);
CREATE TABLE leases (
	name TEXT NOT NULL,
	instance TEXT NOT NULL,
	token TEXT NOT NULL,
	expires_at BIGINT NOT NULL,
	CONSTRAINT pk_leases PRIMARY KEY (name)
);
CREATE TABLE readings (
	site_id INTEGER NOT NULL,
	start BIGINT NOT NULL,
	"end" BIGINT NOT NULL,
	cut_at BIGINT,
	p_kw DOUBLE NOT NULL,
	q_kvar DOUBLE NOT NULL,
	v_volts DOUBLE,
	state TEXT,
	verdict TEXT NOT NULL,
	excess_kw DOUBLE NOT NULL,
	excess_kva DOUBLE NOT NULL,
	v_model_volts DOUBLE, available_kw DOUBLE, leased_kw DOUBLE DEFAULT '0' NOT NULL,
	CONSTRAINT pk_readings PRIMARY KEY (site_id, start),
	CONSTRAINT fk_readings_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
)
 WITHOUT ROWID

;
INSERT INTO "readings" VALUES(1,1768478640000000,1768478700000000,NULL,8.0,0.0,244.0,NULL,'breach',7.0,7.0,NULL,9.5,0.0);
INSERT INTO "readings" VALUES(3,1768478400000000,1768478460000000,NULL,0.4,0.0,236.0,NULL,'compliant',0.0,0.0,NULL,NULL,0.0);
INSERT INTO "readings" VALUES(3,1768478460000000,1768478520000000,NULL,20.0,0.0,260.0,NULL,'breach',1.76225182559918422953e+01,1.73910391756789515227e+01,NULL,NULL,0.0);
INSERT INTO "readings" VALUES(3,1768478520000000,1768478580000000,NULL,20.0,0.0,260.0,NULL,'breach',1.76225182559918422953e+01,1.73910391756789515227e+01,2.52148304044404937942e+02,NULL,0.0);
CREATE TABLE requests (
	site_id INTEGER NOT NULL,
	issued_at BIGINT NOT NULL,
	payload TEXT NOT NULL,
	CONSTRAINT pk_requests PRIMARY KEY (site_id),
	CONSTRAINT fk_requests_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
);
INSERT INTO "requests" VALUES(1,1768478400000000,'{"format":1,"site":"near","issued_at":"2026-01-15T12:00:00Z","intervals":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T13:00:00Z","p_min_kw":-2.0,"p_max_kw":3.0}]}');
CREATE TABLE runs (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	feeder_id INTEGER NOT NULL,
	at BIGINT NOT NULL,
	start BIGINT NOT NULL,
	"end" BIGINT NOT NULL,
	cause TEXT NOT NULL,
	error TEXT,
	certificate JSON,
	inputs BLOB,
	CONSTRAINT fk_runs_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id)
);
INSERT INTO "runs" VALUES(1,1,1768478400000000,1768478400000000,1768482000000000,'start',NULL,'[{"start": "2026-01-15T12:00:00+00:00", "end": "2026-01-15T12:30:00+00:00", "certified": true, "v_max_pu": 1.0496179362703844, "v_min_pu": 1.0063956861067795, "loading": 0.19625815529744817, "flags": [], "held_back": false}, {"start": "2026-01-15T12:30:00+00:00", "end": "2026-01-15T13:00:00+00:00", "certified": true, "v_max_pu": 1.0496179362703844, "v_min_pu": 1.0063956861067795, "loading": 0.19625815529744817, "flags": [], "held_back": false}]',X'1F8B0800032F276B00FF8D52ED6EC220147D9585BFC306AA75B3AFD2340D29B793B440C787BA18DF7D17746A66CC96B4C03DF79E733FE04806EBB408A4E694F810E517A98FC440D85B37A6E30020C1919A4CC24021BD2794EC3AAD4C374752B36253655B1CB2CD0B569D28094A4322FB201C4A9392F1E582F105AF5E18ABF3F7CAD38A62CA04703B31795297489D91A17A350B137C9248CA7098AD0BDDB8C70455C1680695BE82AB1F6CDC09978AC29A06E5F43D31835E0540D5061BC440E4282927C0C380667BC2F47DF4C16A704FA350646B67D2FE2546D360A1173E74DE46D743EE66AB50DEE18CDF315734A21F8DDD4F203F40765E993E4D0D3D12B43032D7DD34AC58D3DB5FB5F401696F8C3C80C4E19BB7923E6CEBD532F39F7BB396BBA4C6D82B7051BE40E79EF29D370DDE7A8978DED0E7E03302F69D1EC959C7C469A2D705437F01F7A4748DFF239DBE01C7CD4E2CBD020000');
CREATE TABLE schedules (
	site_id INTEGER NOT NULL,
	payload TEXT NOT NULL,
	holding TEXT NOT NULL,
	CONSTRAINT pk_schedules PRIMARY KEY (site_id),
	CONSTRAINT fk_schedules_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
);
INSERT INTO "schedules" VALUES(1,'{"format":1,"site":"near","issued_at":"2026-01-15T12:03:00Z","fallback_export_kw":0.5,"envelopes":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","vertices":[[-4.0,-0.5],[1.0,-0.5],[1.0,0.5],[-4.0,0.5]],"binding":"curtailed by the operator","flags":["curtailed by the operator"]},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T12:45:00Z","vertices":[[-4.0,-0.5],[1.0,-0.5],[1.0,0.5],[-4.0,0.5]],"binding":"curtailed by the operator","flags":["curtailed by the operator"]},{"start":"2026-01-15T12:45:00Z","end":"2026-01-15T13:00:00Z","vertices":[[-4.0,-0.5],[3.7507,-0.5],[3.1602,0.5],[-4.0,0.5]],"binding":"voltage at bus pole3, phase A"}]}','{"latest":{"grants":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.7507,-0.5],[3.1602,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.7507,-0.5],[3.1602,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]}],"fallback_kw":0.5},"earlier":{"grants":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.7507,-0.5],[3.1602,0.5],[-4.0,0.5]]},"binding":null,"flags":[]},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.7507,-0.5],[3.1602,0.5],[-4.0,0.5]]},"binding":null,"flags":[]}],"fallback_kw":0.5},"format":1}');
INSERT INTO "schedules" VALUES(2,'{"format":1,"site":"middle","issued_at":"2026-01-15T12:00:00Z","fallback_export_kw":0.5,"envelopes":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","vertices":[[-4.0,-0.5],[3.0075,-0.5],[2.4819,0.5],[-4.0,0.5]],"binding":"voltage at bus pole3, phase A"},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","vertices":[[-4.0,-0.5],[3.0075,-0.5],[2.4819,0.5],[-4.0,0.5]],"binding":"voltage at bus pole3, phase A"}]}','{"latest":{"grants":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.0075,-0.5],[2.4819,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","polygon":{"vertices":[[-4.0,-0.5],[3.0075,-0.5],[2.4819,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]}],"fallback_kw":0.5},"earlier":{"grants":[],"fallback_kw":0.0},"format":1}');
INSERT INTO "schedules" VALUES(3,'{"format":1,"site":"far","issued_at":"2026-01-15T12:00:00Z","fallback_export_kw":0.5,"envelopes":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","vertices":[[-4.0,-0.5],[2.3218,-0.5],[2.6156,-0.4805],[2.1297,0.5],[-4.0,0.5]],"binding":"voltage at bus pole3, phase A"},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","vertices":[[-4.0,-0.5],[2.3218,-0.5],[2.6156,-0.4805],[2.1297,0.5],[-4.0,0.5]],"binding":"voltage at bus pole3, phase A"}]}','{"latest":{"grants":[{"start":"2026-01-15T12:00:00Z","end":"2026-01-15T12:30:00Z","polygon":{"vertices":[[-4.0,-0.5],[2.3218,-0.5],[2.6156,-0.4805],[2.1297,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]},{"start":"2026-01-15T12:30:00Z","end":"2026-01-15T13:00:00Z","polygon":{"vertices":[[-4.0,-0.5],[2.3218,-0.5],[2.6156,-0.4805],[2.1297,0.5],[-4.0,0.5]]},"binding":"voltage at bus pole3, phase A","flags":[]}],"fallback_kw":0.5},"earlier":{"grants":[],"fallback_kw":0.0},"format":1}');
CREATE TABLE site_leases (
	site_id INTEGER NOT NULL,
	expires_at BIGINT NOT NULL,
	issued_at BIGINT NOT NULL,
	export_kw DOUBLE NOT NULL,
	vertices JSON NOT NULL,
	v_max_volts DOUBLE,
	v_min_volts DOUBLE,
	CONSTRAINT pk_site_leases PRIMARY KEY (site_id, expires_at, issued_at),
	CONSTRAINT fk_site_leases_site_id FOREIGN KEY(site_id) REFERENCES sites (id)
)
 WITHOUT ROWID

;
INSERT INTO "site_leases" VALUES(1,1768478820000000,1768478640000000,1.0,'[[-3.0, -2.0], [1.0, -2.0], [1.0, 2.0], [-3.0, 2.0]]',253.0,NULL);
CREATE TABLE sites (
	id INTEGER NOT NULL,
	name TEXT NOT NULL,
	feeder_id INTEGER NOT NULL,
	bus TEXT,
	nominal_volts DOUBLE,
	added_at BIGINT NOT NULL,
	retired_at BIGINT,
	last_start BIGINT,
	last_end BIGINT,
	p_kw DOUBLE,
	q_kvar DOUBLE,
	v_volts DOUBLE,
	verdict TEXT,
	excess_kw DOUBLE,
	excess_kva DOUBLE,
	reported_until BIGINT,
	pruned_until BIGINT,
	status TEXT,
	status_reason TEXT,
	status_faults JSON,
	status_at BIGINT,
	issued_at BIGINT,
	published_issued_at BIGINT,
	acked_issued_at BIGINT,
	unacked_since BIGINT,
	refusal TEXT,
	v_model_volts DOUBLE,
	v_error_pu DOUBLE,
	v_compared_start BIGINT,
	v_samples INTEGER DEFAULT '0' NOT NULL, available_kw DOUBLE, heard_at BIGINT, in_control_at BIGINT, reactive JSON, reactive_changes INTEGER DEFAULT '0' NOT NULL, lease_issued_at BIGINT, lease_expires_at BIGINT, leases_pruned_until BIGINT,
	CONSTRAINT pk_sites PRIMARY KEY (id),
	CONSTRAINT fk_sites_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id),
	CONSTRAINT uq_sites_name UNIQUE (name)
);
INSERT INTO "sites" VALUES(1,'near',1,'pole1',2.30940107675850327942e+02,1768478400000000,NULL,1768478640000000,1768478700000000,8.0,0.0,244.0,'breach',7.0,7.0,1768478700000000,1765454400000000,'normal',NULL,NULL,1768478700000000,1768478580000000,1768478400000000,NULL,1768478400000000,NULL,NULL,NULL,NULL,0,9.5,1768478700000000,1768478700000000,'{"min_kvar": -2.0, "max_kvar": 2.0, "steered": true}',1,1768478640000000,1768478820000000,NULL);
INSERT INTO "sites" VALUES(2,'middle',1,'pole2',2.30940107675850327942e+02,1768478400000000,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1765454400000000,NULL,NULL,NULL,NULL,1768478400000000,1768478400000000,NULL,1768478400000000,NULL,NULL,NULL,NULL,0,NULL,NULL,NULL,NULL,0,NULL,NULL,NULL);
INSERT INTO "sites" VALUES(3,'far',1,'pole3',2.30940107675850327942e+02,1768478400000000,NULL,1768478520000000,1768478580000000,20.0,0.0,260.0,'breach',1.76225182559918422953e+01,1.73910391756789515227e+01,1768478580000000,1765454400000000,'envelope',NULL,NULL,1768478580000000,1768478400000000,1768478400000000,1768478400000000,NULL,NULL,2.52148304044404937942e+02,3.39988408016842491576e-02,1768478520000000,1,NULL,NULL,NULL,NULL,0,NULL,NULL,NULL);
CREATE TABLE tokens (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	name TEXT NOT NULL,
	hash TEXT NOT NULL,
	role TEXT NOT NULL,
	created_at BIGINT NOT NULL,
	expires_at BIGINT,
	revoked_at BIGINT,
	CONSTRAINT uq_tokens_hash UNIQUE (hash)
);
INSERT INTO "tokens" VALUES(1,'wall','0000000000000000000000000000000000000000000000000000000000000000','viewer',1768478400000000,NULL,1768478400000000);
CREATE TABLE trends (
	feeder_id INTEGER NOT NULL,
	at BIGINT NOT NULL,
	reporting INTEGER NOT NULL,
	p_kw DOUBLE NOT NULL,
	measured_v_min_pu DOUBLE,
	measured_v_max_pu DOUBLE,
	v_min_pu DOUBLE NOT NULL,
	v_max_pu DOUBLE NOT NULL,
	loading DOUBLE NOT NULL, lent_kw DOUBLE DEFAULT '0' NOT NULL,
	CONSTRAINT pk_trends PRIMARY KEY (feeder_id, at),
	CONSTRAINT fk_trends_feeder_id FOREIGN KEY(feeder_id) REFERENCES feeders (id)
)
 WITHOUT ROWID

;
INSERT INTO "trends" VALUES(1,1768478400000000,0,0.0,NULL,NULL,1.01424105010600573706e+00,1.01898740751250982405e+00,4.04285042856151050072e-02,0.0);
INSERT INTO "trends" VALUES(1,1768478580000000,1,20.0,1.12583302491977,1.12583302491977,9.95027754794787555603e-01,1.09183418411808585979e+00,3.96591999216412027795e-01,0.0);
CREATE INDEX ix_audit_at ON audit (at);
CREATE INDEX ix_forecasts_feeder_id ON forecasts (feeder_id);
CREATE INDEX ix_runs_feeder_id_at ON runs (feeder_id, at);
CREATE INDEX ix_sites_feeder_id ON sites (feeder_id);
CREATE INDEX ix_alerts_cleared_at_feeder_id_kind ON alerts (cleared_at, feeder_id, kind);
CREATE INDEX ix_alerts_raised_at ON alerts (raised_at);
CREATE INDEX ix_curtailments_feeder_id_expires_at ON curtailments (feeder_id, expires_at);
CREATE INDEX ix_events_end ON events ("end");
CREATE INDEX ix_events_site_id_end ON events (site_id, "end");
CREATE INDEX ix_events_start_site_id_verdict_end_peak_excess_kw ON events (start, site_id, verdict, "end", peak_excess_kw);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('runs',1);
INSERT INTO "sqlite_sequence" VALUES('events',2);
INSERT INTO "sqlite_sequence" VALUES('alerts',2);
INSERT INTO "sqlite_sequence" VALUES('curtailments',1);
INSERT INTO "sqlite_sequence" VALUES('audit',2);
INSERT INTO "sqlite_sequence" VALUES('forecasts',1);
INSERT INTO "sqlite_sequence" VALUES('tokens',1);
COMMIT;
