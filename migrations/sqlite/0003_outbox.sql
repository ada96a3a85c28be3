-- Messages that go out once their transaction has committed.

BEGIN IMMEDIATE;

CREATE TABLE IF NOT EXISTS csf_outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    destination TEXT NOT NULL,
    message_id TEXT NOT NULL,
    headers TEXT NOT NULL,
    body BLOB NOT NULL
);

INSERT INTO csf_migrations (version) VALUES (3) ON CONFLICT DO NOTHING;

COMMIT;
