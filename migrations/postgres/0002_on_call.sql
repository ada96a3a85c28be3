-- Digests and fallback lanes, silences, and the tokens of the HTTP API.

BEGIN;

SELECT pg_advisory_xact_lock(4412230);

CREATE TABLE IF NOT EXISTS notif_policy (
    char_trans_code TEXT NOT NULL,
    char_distr_code TEXT NOT NULL,
    digest_seconds INTEGER,
    give_up_seconds INTEGER,
    fallback_trans_code TEXT,
    fallback_distr_code TEXT,
    PRIMARY KEY (char_trans_code, char_distr_code)
);

CREATE TABLE IF NOT EXISTS notif_silences (
    id INTEGER PRIMARY KEY,
    code BIGINT,
    severity TEXT,
    class TEXT,
    source TEXT,
    starts_at TIMESTAMPTZ NOT NULL,
    ends_at TIMESTAMPTZ NOT NULL,
    reason TEXT NOT NULL
);

CREATE TABLE IF NOT EXISTS csf_tokens (
    name TEXT PRIMARY KEY NOT NULL,
    hash TEXT NOT NULL,
    scopes TEXT NOT NULL,
    created_at TIMESTAMPTZ NOT NULL
);

INSERT INTO csf_migrations (version) VALUES (2) ON CONFLICT DO NOTHING;

COMMIT;
