USE shop.sales;

MERGE INTO customers AS c
USING (SELECT * FROM VALUES (1, 'gold'), (2, 'closed') AS v(id, tier)) AS news ON c.id = news.id
WHEN MATCHED AND news.tier = 'closed' THEN DELETE
WHEN MATCHED THEN UPDATE SET tier = news.tier;

SELECT version, operation, userName FROM (DESCRIBE HISTORY customers);
SELECT id, tier FROM customers VERSION AS OF 3 WHERE id <= 2 ORDER BY id;
SELECT id, tier, _change_type FROM table_changes('customers', 4) ORDER BY id, tier;

OPTIMIZE orders ZORDER BY (customer_id, ordered);
VACUUM orders;
