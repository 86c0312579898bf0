\set least random(0, 996)
SELECT shop, sum(amount) FROM sales WHERE amount > :least GROUP BY shop;
