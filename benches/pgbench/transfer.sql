\set id random(0, 999)
BEGIN;
UPDATE accounts SET balance = balance + 1 WHERE id = :id;
INSERT INTO transfers VALUES (1);
COMMIT;
