-- The owner's accounts on channels.
CREATE TABLE owners (
    sender TEXT PRIMARY KEY,
    name   TEXT NOT NULL
) STRICT;

-- At most one row.
CREATE TABLE pairing (
    code       TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    guesses    INTEGER NOT NULL  -- that are left
) STRICT;

-- What a channel asks to have remembered.
CREATE TABLE channel_memory (
    channel TEXT NOT NULL,
    key     TEXT NOT NULL,
    value   TEXT NOT NULL,
    PRIMARY KEY (channel, key)
) STRICT, WITHOUT ROWID;

-- Where the channel goes on reading after a gap. Threads of bound chats have rows too.
ALTER TABLE chats ADD COLUMN cursor TEXT;

ALTER TABLE outbox ADD COLUMN chat TEXT;  -- without its thread: order and rate limits are the whole chat's
ALTER TABLE outbox ADD COLUMN parts_sent INTEGER NOT NULL DEFAULT 0;
ALTER TABLE outbox ADD COLUMN error TEXT; -- why it was given up, at sent_at
UPDATE outbox SET chat = (SELECT chat FROM messages WHERE seq = outbox.seq) WHERE sent_at IS NULL;
DROP INDEX outbox_unsent;
CREATE INDEX outbox_unsent ON outbox (chat, seq) WHERE sent_at IS NULL;
