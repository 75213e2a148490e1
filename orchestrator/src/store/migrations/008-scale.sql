-- The sums of all groups, so that a budget check does not read a row for each.
CREATE TABLE usage_totals (
    day    TEXT PRIMARY KEY,
    calls  INTEGER NOT NULL,
    tokens INTEGER NOT NULL,
    money  INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
INSERT INTO usage_totals SELECT day, sum(calls), sum(tokens), sum(money) FROM usage_days GROUP BY day;
CREATE TRIGGER usage_totalled AFTER UPDATE OF state ON usage WHEN old.state = 'reserved' BEGIN
    INSERT INTO usage_totals
    VALUES (new.day, 1, new.input + new.output + new.cache_read + new.cache_write, new.money)
    ON CONFLICT DO UPDATE SET calls = calls + 1, tokens = tokens + excluded.tokens, money = money + excluded.money;
END;

CREATE INDEX chats_by_age ON chats (seen_at);

-- A row for each conversation with unanswered input, so that no question about a backlog has to read it all.
CREATE TABLE backlogs (
    group_name   TEXT NOT NULL,
    conversation TEXT NOT NULL,
    since        INTEGER NOT NULL,  -- the first input since it last had none
    waiting      INTEGER NOT NULL,
    running      INTEGER NOT NULL,
    of_people    INTEGER NOT NULL,
    PRIMARY KEY (group_name, conversation)
) STRICT, WITHOUT ROWID;
INSERT INTO backlogs
SELECT group_name, conversation, min(seq), sum(state = 'waiting'), sum(state = 'running'), sum(priority = 'person')
FROM inbox WHERE state IN ('waiting', 'running') AND kind <> 'context' GROUP BY group_name, conversation;
DROP INDEX inbox_unsettled;

CREATE TRIGGER backlog_grown AFTER INSERT ON inbox WHEN new.state = 'waiting' AND new.kind <> 'context' BEGIN
    INSERT INTO backlogs VALUES (new.group_name, new.conversation, new.seq, 1, 0, new.priority = 'person')
    ON CONFLICT DO UPDATE SET waiting = waiting + 1, of_people = of_people + excluded.of_people;
END;
-- Input is never deleted or moved before it is settled, and never unsettled again.
CREATE TRIGGER backlog_moved AFTER UPDATE OF state ON inbox
WHEN old.state IN ('waiting', 'running') AND old.kind <> 'context' BEGIN
    UPDATE backlogs SET waiting = waiting + (new.state = 'waiting') - (old.state = 'waiting'),
                        running = running + (new.state = 'running') - (old.state = 'running'),
                        of_people = of_people - (old.priority = 'person' AND new.state NOT IN ('waiting', 'running'))
    WHERE group_name = old.group_name AND conversation = old.conversation;
    DELETE FROM backlogs WHERE group_name = old.group_name AND conversation = old.conversation AND waiting + running = 0;
END;
