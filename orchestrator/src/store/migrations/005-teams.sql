-- A conversation that works for another, in the same group or a linked one.
CREATE TABLE teammates (
    conversation TEXT PRIMARY KEY REFERENCES conversations ON DELETE CASCADE,
    lead         TEXT NOT NULL REFERENCES conversations ON DELETE CASCADE,
    root         TEXT NOT NULL,     -- the lead that is nobody's teammate
    depth        INTEGER NOT NULL,
    name         TEXT NOT NULL,
    instructions TEXT NOT NULL,
    model        TEXT,
    working      INTEGER NOT NULL DEFAULT 0,
    awaited      INTEGER NOT NULL DEFAULT 0,
    report       TEXT,              -- held until the others that the lead waits for have theirs
    UNIQUE (lead, name)
) STRICT;
CREATE INDEX teammates_by_root ON teammates (root);

-- Messages between the agents under this conversation since a person last wrote in it.
ALTER TABLE conversations ADD COLUMN hops INTEGER NOT NULL DEFAULT 0;
