-- A request that has begun and not ended. A row that another process left behind marks a crash.
CREATE TABLE attempts (
    key      TEXT PRIMARY KEY,
    process  TEXT NOT NULL,     -- a random id of the process that began it last
    crashes  INTEGER NOT NULL,  -- how many earlier processes began it and never ended it
    began_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- A reply goes only to a chat that still belongs to its group, unless it is marked as meant for any chat.
ALTER TABLE outbox ADD COLUMN to_any_chat INTEGER NOT NULL DEFAULT FALSE;
