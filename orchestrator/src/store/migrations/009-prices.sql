-- A call to a model that has no price is counted as such, so that its cost is not shown as zero.
ALTER TABLE usage ADD COLUMN unpriced INTEGER NOT NULL DEFAULT 0;
ALTER TABLE usage_days ADD COLUMN unpriced INTEGER NOT NULL DEFAULT 0;
ALTER TABLE usage_totals ADD COLUMN unpriced INTEGER NOT NULL DEFAULT 0;
UPDATE usage SET unpriced = 1 WHERE money = 0;
UPDATE usage_days SET unpriced = calls WHERE money = 0;
UPDATE usage_totals SET unpriced = (SELECT coalesce(sum(unpriced), 0) FROM usage_days WHERE day = usage_totals.day);

DROP TRIGGER usage_summed;
DROP TRIGGER usage_totalled;
CREATE TRIGGER usage_summed AFTER UPDATE OF state ON usage WHEN old.state = 'reserved' BEGIN
    INSERT INTO usage_days
    VALUES (new.day, new.group_name, 1, new.input + new.output + new.cache_read + new.cache_write, new.money, new.unpriced)
    ON CONFLICT DO UPDATE SET calls = calls + 1, tokens = tokens + excluded.tokens, money = money + excluded.money,
                              unpriced = unpriced + excluded.unpriced;
    INSERT INTO usage_totals
    VALUES (new.day, 1, new.input + new.output + new.cache_read + new.cache_write, new.money, new.unpriced)
    ON CONFLICT DO UPDATE SET calls = calls + 1, tokens = tokens + excluded.tokens, money = money + excluded.money,
                              unpriced = unpriced + excluded.unpriced;
END;

-- A home from before the built-in prices is told once that its money budget now applies. A new database has no version
-- row yet at this point.
INSERT INTO about SELECT 'announce-prices', '' WHERE EXISTS (SELECT 1 FROM about WHERE key = 'version');
