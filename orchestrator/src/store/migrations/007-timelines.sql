-- Whether a message from a channel woke the agent, and why.
ALTER TABLE messages ADD COLUMN cue TEXT;

CREATE TABLE tool_calls (
    turn    TEXT NOT NULL REFERENCES turns ON DELETE CASCADE,
    at      INTEGER NOT NULL,
    name    TEXT NOT NULL,
    summary TEXT NOT NULL
) STRICT;
CREATE INDEX tool_calls_by_turn ON tool_calls (turn);

-- The latest calls of each group that the gateway has refused.
CREATE TABLE refusals (
    id         INTEGER PRIMARY KEY,
    group_name TEXT NOT NULL,
    at         INTEGER NOT NULL,
    reason     TEXT NOT NULL
) STRICT;
CREATE INDEX refusals_by_group ON refusals (group_name, id);

CREATE INDEX messages_by_group ON messages (group_name, seq);

-- The question as its chat shows it.
ALTER TABLE questions ADD COLUMN asked TEXT NOT NULL DEFAULT '';
