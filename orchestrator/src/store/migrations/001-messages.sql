-- Times are milliseconds since 1970, UTC. Order is always by seq, never by a time.

-- Everything said in a chat, in either direction.
CREATE TABLE messages (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    group_name  TEXT NOT NULL,
    chat        TEXT NOT NULL,
    role        TEXT NOT NULL,
    sender      TEXT NOT NULL,
    text        TEXT NOT NULL,
    file        TEXT,             -- JSON
    at          INTEGER NOT NULL,
    external_id TEXT,             -- the channel's id for a message that came in
    turn        TEXT,             -- the turn that sent it
    reply_to    INTEGER           -- the message that a notice or a command's result is about
) STRICT;
CREATE INDEX messages_by_chat ON messages (group_name, chat, seq);
CREATE UNIQUE INDEX messages_once ON messages (group_name, chat, external_id) WHERE external_id IS NOT NULL;
CREATE INDEX messages_by_turn ON messages (turn) WHERE turn IS NOT NULL;
CREATE INDEX messages_by_cause ON messages (reply_to) WHERE reply_to IS NOT NULL;

CREATE TABLE conversations (
    id         TEXT PRIMARY KEY,
    group_name TEXT NOT NULL,
    chat       TEXT NOT NULL,     -- where its replies go
    current    INTEGER NOT NULL,  -- whether the chat's new messages join it
    fork_of    TEXT
) STRICT;
CREATE UNIQUE INDEX conversations_current ON conversations (group_name, chat) WHERE current;

CREATE TABLE turns (
    id           TEXT PRIMARY KEY,
    conversation TEXT NOT NULL REFERENCES conversations,
    state        TEXT NOT NULL,
    started_at   INTEGER NOT NULL,
    ended_at     INTEGER
) STRICT;
CREATE UNIQUE INDEX turns_one_open ON turns (conversation) WHERE ended_at IS NULL;

-- What is to be done about a message that came in.
CREATE TABLE inbox (
    seq          INTEGER PRIMARY KEY REFERENCES messages,
    group_name   TEXT NOT NULL,
    conversation TEXT NOT NULL REFERENCES conversations,
    kind         TEXT NOT NULL,
    source       TEXT NOT NULL,
    priority     TEXT NOT NULL,
    state        TEXT NOT NULL,
    turn         TEXT REFERENCES turns,
    follow_up    INTEGER NOT NULL DEFAULT 0,  -- offered to a turn that was already running
    alone        INTEGER NOT NULL DEFAULT 0   -- suspected of killing its sandbox, so it shares no turn
) STRICT;
CREATE INDEX inbox_unsettled ON inbox (group_name, conversation, state, priority)
    WHERE state IN ('waiting', 'running') AND kind <> 'context';
CREATE INDEX inbox_waiting ON inbox (conversation, seq) WHERE state = 'waiting';
CREATE INDEX inbox_by_turn ON inbox (turn) WHERE turn IS NOT NULL;

-- Whether a message that goes out has reached its chat.
CREATE TABLE outbox (
    seq     INTEGER PRIMARY KEY REFERENCES messages,
    key     TEXT UNIQUE,  -- set for a notice that must be given only once
    sent_at INTEGER
) STRICT;
CREATE INDEX outbox_unsent ON outbox (seq) WHERE sent_at IS NULL;

-- One row for each model call. It holds the most that the call can cost until the reply says otherwise.
CREATE TABLE usage (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    group_name  TEXT NOT NULL,
    turn        TEXT,
    model       TEXT NOT NULL,
    at          INTEGER NOT NULL,
    day         TEXT NOT NULL,  -- in the owner's time zone
    state       TEXT NOT NULL,
    input       INTEGER NOT NULL,
    output      INTEGER NOT NULL,
    cache_read  INTEGER NOT NULL,
    cache_write INTEGER NOT NULL,
    money       INTEGER NOT NULL  -- millionths
) STRICT;
CREATE INDEX usage_reserved ON usage (day) WHERE state = 'reserved';
CREATE INDEX usage_by_turn ON usage (turn) WHERE turn IS NOT NULL;

-- The sums of the calls that have ended, so that a budget check does not read them all.
CREATE TABLE usage_days (
    day        TEXT NOT NULL,
    group_name TEXT NOT NULL,
    calls      INTEGER NOT NULL,
    tokens     INTEGER NOT NULL,
    money      INTEGER NOT NULL,
    PRIMARY KEY (day, group_name)
) STRICT, WITHOUT ROWID;
CREATE TRIGGER usage_summed AFTER UPDATE OF state ON usage WHEN old.state = 'reserved' BEGIN
    INSERT INTO usage_days
    VALUES (new.day, new.group_name, 1, new.input + new.output + new.cache_read + new.cache_write, new.money)
    ON CONFLICT DO UPDATE SET calls = calls + 1, tokens = tokens + excluded.tokens, money = money + excluded.money;
END;

-- Every action that changed something or was refused.
CREATE TABLE audit (
    id         INTEGER PRIMARY KEY,
    at         INTEGER NOT NULL,
    group_name TEXT NOT NULL,
    caller     TEXT NOT NULL,
    action     TEXT NOT NULL,  -- JSON
    refused    INTEGER NOT NULL,
    result     TEXT NOT NULL,
    key        TEXT UNIQUE     -- set for an agent's request, so that one seen twice counts once
) STRICT;
