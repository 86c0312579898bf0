\set id random(0, 9)
UPDATE counters SET n = n + 1 WHERE id = :id;
