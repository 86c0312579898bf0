SELECT * FROM shop.sales.customers ORDER BY id LIMIT 5;
SELECT region, count(*) AS orders, sum(amount) AS revenue FROM shop.sales.order_details GROUP BY region;
SELECT version, timestamp, operation FROM (DESCRIBE HISTORY shop.sales.customers);
SELECT id, region FROM shop.sales.customers VERSION AS OF 1 WHERE id IN (7, 8, 201);
SELECT id, region, _change_type FROM table_changes('shop.sales.customers', 3);
OPTIMIZE shop.sales.orders ZORDER BY (customer_id, ordered);
