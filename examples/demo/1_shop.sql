-- A small shop. Every row is computed from its number, so the data is the same each time and describes nobody.

CREATE CATALOG shop COMMENT 'A small generated shop';
CREATE SCHEMA shop.sales COMMENT 'Customers, products and orders';

CREATE TABLE shop.sales.customers (
  id     BIGINT NOT NULL,
  name   STRING,
  email  STRING,
  region STRING,
  tier   STRING,
  joined DATE
)
COMMENT 'One row for each customer'
TBLPROPERTIES (delta.enableChangeDataFeed = true);

INSERT INTO shop.sales.customers
SELECT
  id,
  concat('Customer ', CAST(id AS STRING)),
  concat('customer', CAST(id AS STRING), '@example.org'),
  CASE WHEN id % 5 < 2 THEN 'EU' WHEN id % 5 < 4 THEN 'US' ELSE 'APAC' END,
  'standard',
  date_add(DATE '2023-01-01', CAST(id * 37 % 365 AS INT))
FROM range(1, 201);

CREATE TABLE shop.sales.products (
  id       BIGINT NOT NULL,
  name     STRING,
  category STRING,
  price    DECIMAL(8, 2)
)
COMMENT 'What the shop sells';

INSERT INTO shop.sales.products
SELECT
  id,
  concat(
    CASE id % 3 WHEN 0 THEN 'Alpine ' WHEN 1 THEN 'Coastal ' ELSE 'Forest ' END,
    CASE id % 4 WHEN 0 THEN 'tent' WHEN 1 THEN 'stove' WHEN 2 THEN 'jacket' ELSE 'boots' END
  ),
  CASE WHEN id % 4 < 2 THEN 'camping' ELSE 'clothing' END,
  CAST(19.95 + id * 53 % 17 * 10 AS DECIMAL(8, 2))
FROM range(1, 13);

CREATE TABLE shop.sales.orders (
  id          BIGINT NOT NULL,
  customer_id BIGINT,
  product_id  BIGINT,
  quantity    INT,
  ordered     DATE,
  status      STRING
)
COMMENT 'One row for each order'
TBLPROPERTIES (delta.enableChangeDataFeed = true);

INSERT INTO shop.sales.orders
SELECT
  id,
  1 + id * 7919 % 10007 % 200,
  1 + id * 104729 % 1009 % 12,
  CAST(1 + id % 7 % 3 AS INT),
  date_add(DATE '2024-01-01', CAST(id * 11 % 366 AS INT)),
  CASE WHEN id % 50 = 0 THEN 'returned' WHEN id % 9 = 0 THEN 'placed' ELSE 'shipped' END
FROM range(1, 5001);
