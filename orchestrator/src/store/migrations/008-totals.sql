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
