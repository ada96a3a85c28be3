-- Messages that go out once their transaction has committed.

BEGIN;

SELECT pg_advisory_xact_lock(4412230);

CREATE TABLE IF NOT EXISTS csf_outbox (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    destination TEXT NOT NULL,
    message_id TEXT NOT NULL,
    headers TEXT NOT NULL,
    body BYTEA NOT NULL
);

INSERT INTO csf_migrations (version) VALUES (3) ON CONFLICT DO NOTHING;

COMMIT;
