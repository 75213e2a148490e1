-- A hidden message is one that Creel wrote for the agent alone, such as a task's prompt.
ALTER TABLE messages ADD COLUMN hidden INTEGER NOT NULL DEFAULT 0;
ALTER TABLE messages ADD COLUMN buttons TEXT;    -- JSON
ALTER TABLE inbox ADD COLUMN enclosures TEXT;    -- JSON

CREATE TABLE tasks (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    group_name TEXT NOT NULL,
    plan       TEXT NOT NULL,     -- JSON
    paused     INTEGER NOT NULL,
    next_at    INTEGER,           -- NULL once it has no more runs
    failures   INTEGER NOT NULL,  -- in a row
    waiting    INTEGER NOT NULL   -- it is due, and waits for its last run to end
) STRICT;
CREATE INDEX tasks_due ON tasks (next_at) WHERE NOT paused AND next_at IS NOT NULL;
CREATE INDEX tasks_by_group ON tasks (group_name);

CREATE TABLE webhooks (
    name       TEXT PRIMARY KEY,
    group_name TEXT NOT NULL,
    work       TEXT NOT NULL,     -- JSON
    secret     TEXT NOT NULL
) STRICT;

CREATE TABLE deliveries (
    webhook TEXT NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    id      TEXT,                 -- the sender's, if it gave one
    at      INTEGER NOT NULL,
    UNIQUE (webhook, id)
) STRICT;
CREATE INDEX deliveries_by_time ON deliveries (webhook, at);

-- One occurrence of a task, or one delivery to a webhook.
CREATE TABLE runs (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    task         INTEGER REFERENCES tasks ON DELETE SET NULL,
    webhook      TEXT REFERENCES webhooks ON DELETE SET NULL,
    label        TEXT NOT NULL,
    work         TEXT,            -- JSON, as it was at the start; NULL once the run has ended
    conversation TEXT,            -- of its script, and then of its agent
    turn         TEXT,
    due_at       INTEGER NOT NULL,
    started_at   INTEGER NOT NULL,
    ended_at     INTEGER,
    state        TEXT NOT NULL,
    result       TEXT NOT NULL,
    UNIQUE (task, due_at)         -- the claim
) STRICT;
CREATE INDEX runs_by_conversation ON runs (conversation);
CREATE INDEX runs_open_by_task ON runs (task) WHERE ended_at IS NULL;
CREATE INDEX runs_by_task ON runs (task, id);
CREATE INDEX runs_by_webhook ON runs (webhook, id);

-- Actions that wait for the owner's yes. One that is settled lives on in the audit log.
CREATE TABLE approvals (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    conversation TEXT NOT NULL REFERENCES conversations,
    action       TEXT NOT NULL,   -- JSON
    summary      TEXT NOT NULL,
    expires_at   INTEGER NOT NULL
) STRICT;

-- What agents have asked and not yet been told.
CREATE TABLE questions (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    conversation TEXT NOT NULL REFERENCES conversations,
    choices      TEXT NOT NULL    -- JSON
) STRICT;

CREATE TABLE paused_groups (
    group_name TEXT PRIMARY KEY,
    since      INTEGER NOT NULL
) STRICT;

-- Every chat in which a channel has seen a message. No text is kept here.
CREATE TABLE chats (
    chat    TEXT PRIMARY KEY,
    title   TEXT NOT NULL,
    private INTEGER NOT NULL,
    seen_at INTEGER NOT NULL
) STRICT;
