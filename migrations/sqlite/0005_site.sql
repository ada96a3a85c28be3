-- Named routes, labels, and what `csf apply` has made.

BEGIN IMMEDIATE;

CREATE TABLE IF NOT EXISTS mh_named_routes (
    name TEXT NOT NULL,
    setting TEXT NOT NULL,
    "value" TEXT NOT NULL,
    PRIMARY KEY (name, setting, "value")
);

CREATE TABLE IF NOT EXISTS notif_silence_labels (
    silence_id BIGINT NOT NULL,
    label TEXT NOT NULL,
    pattern TEXT NOT NULL,
    PRIMARY KEY (silence_id, label)
);

-- Only an event with labels, a key or the mark `resolved` has a row.
CREATE TABLE IF NOT EXISTS arch_data_labels (
    event_id TEXT PRIMARY KEY NOT NULL,
    "time" TEXT NOT NULL,
    -- A JSON object.
    labels TEXT NOT NULL,
    event_key TEXT,
    -- Y or N.
    resolved TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS arch_data_labels_by_time ON arch_data_labels ("time");

CREATE TABLE IF NOT EXISTS csf_site_objects (
    section TEXT NOT NULL,
    name TEXT NOT NULL,
    made_by TEXT NOT NULL,
    PRIMARY KEY (section, name)
);

INSERT INTO csf_migrations (version) VALUES (5) ON CONFLICT DO NOTHING;

COMMIT;
