-- `version` is the Creel that last changed the format. Every later format keeps this table, so that an older Creel can
-- name the one that it needs.
CREATE TABLE about (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;

-- What `creel import` has carried over, so that a second run adds nothing twice.
CREATE TABLE imports (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;

-- For retention.
ALTER TABLE conversations ADD COLUMN of_a_run INTEGER NOT NULL DEFAULT 0;
CREATE INDEX messages_by_age ON messages (hidden, at);
CREATE INDEX inbox_by_conversation ON inbox (conversation);
CREATE INDEX turns_by_conversation ON turns (conversation);
