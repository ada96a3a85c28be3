-- Format version 1 of the embedded queue and the spool.

CREATE TABLE queues (
    name TEXT PRIMARY KEY,
    depth INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0,
    -- The latest message, by which a waiting process learns which receivers to wake.
    latest INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;

CREATE TABLE messages (
    -- Without AUTOINCREMENT a late acknowledgement could remove a newer message.
    sequence INTEGER PRIMARY KEY AUTOINCREMENT,
    queue TEXT NOT NULL,
    id TEXT,
    time INTEGER NOT NULL,
    headers TEXT,
    body BLOB NOT NULL
);
CREATE UNIQUE INDEX messages_by_id ON messages (queue, id) WHERE id IS NOT NULL;

-- The ids that were sent in the last two minutes, so that a repeat is dropped even if the first has been consumed.
CREATE TABLE recent_ids (
    queue TEXT NOT NULL,
    id TEXT NOT NULL,
    time INTEGER NOT NULL,
    UNIQUE (queue, id)
);

-- Apart from the messages, since changing a row rewrites its body.
CREATE TABLE states (
    sequence INTEGER PRIMARY KEY,
    queue TEXT NOT NULL,
    size INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    -- When its lease or delay ends, in microseconds since 1970; 0 if it has never been received.
    due INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX states_by_due ON states (queue, due);
CREATE INDEX states_in_order ON states (queue);

CREATE TRIGGER message_added AFTER INSERT ON messages BEGIN
    INSERT INTO states (sequence, queue, size) VALUES (new.sequence, new.queue, length(new.body));
    UPDATE queues SET depth = depth + 1, bytes = bytes + length(new.body), latest = new.sequence WHERE name = new.queue;
END;

CREATE TRIGGER state_removed AFTER DELETE ON states BEGIN
    DELETE FROM messages WHERE sequence = old.sequence;
    UPDATE queues SET depth = depth - 1, bytes = bytes - old.size WHERE name = old.queue;
END;

-- Each has a queue, which gets a copy of whatever is sent to the topic.
CREATE TABLE subscriptions (
    topic TEXT NOT NULL,
    queue TEXT NOT NULL,
    -- NULL if it is durable.
    expires INTEGER,
    PRIMARY KEY (topic, queue)
) WITHOUT ROWID;

CREATE TABLE slots (
    name TEXT PRIMARY KEY,
    revision INTEGER NOT NULL,
    value BLOB NOT NULL
);

-- "CSFQ"
PRAGMA application_id = 1129530961;
PRAGMA user_version = 1;
