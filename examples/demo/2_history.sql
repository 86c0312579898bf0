-- Some history, for DESCRIBE HISTORY, time travel and table_changes. Version 1 of each table is its first load.

-- customers, version 2
UPDATE shop.sales.customers SET tier = 'gold' WHERE id % 25 = 0;

-- customers, version 3: one leaves, one moves and one joins.
MERGE INTO shop.sales.customers AS c
USING (
  SELECT * FROM VALUES (7, 'US', true), (8, 'EU', false), (201, 'EU', false) AS v(id, region, has_left)
) AS news
ON c.id = news.id
WHEN MATCHED AND news.has_left THEN DELETE
WHEN MATCHED THEN UPDATE SET region = news.region
WHEN NOT MATCHED THEN INSERT (id, name, email, region, tier, joined)
  VALUES (news.id, 'Customer 201', 'customer201@example.org', news.region, 'standard', DATE '2025-01-02');

-- orders, version 2
UPDATE shop.sales.orders SET status = 'shipped' WHERE status = 'placed' AND ordered < DATE '2024-12-01';

-- orders, version 3
INSERT INTO shop.sales.orders VALUES
  (5001, 201, 4, 1, DATE '2025-01-02', 'placed'),
  (5002, 8, 9, 2, DATE '2025-01-03', 'placed');
