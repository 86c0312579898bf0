\set id random(0, 999999)
SELECT shop, amount FROM sales WHERE id = :id;
