CREATE TABLE customers (id int4 NOT NULL, name text, profile text, CONSTRAINT customers_pk PRIMARY KEY (id))

CREATE TABLE orders (
  id int8 NOT NULL, customer_id int4, amount numeric(10,2), placed timestamptz, due date, status text DEFAULT 'open',
  CONSTRAINT orders_pk PRIMARY KEY (id),
  CONSTRAINT orders_customer FOREIGN KEY (customer_id) REFERENCES customers (id))

ALTER TABLE orders ADD CONSTRAINT positive CHECK (amount > 0)

COMMENT ON TABLE customers IS 'Who buys'

COMMENT ON COLUMN customers.name IS 'In full'

CREATE VIEW big_orders AS SELECT id, amount FROM orders WHERE amount > 100

CREATE FUNCTION twice(n int4) RETURNS int4 RETURN n * 2

INSERT INTO customers VALUES (1, 'Ada O''Neill', '{"address": {"city": "Oslo"}, "visits": 3}'), (2, ' Bo ', NULL)

INSERT INTO orders VALUES
  (1, 1, 20.00, '2024-01-07 23:30:00+00', '2024-02-01', 'paid'),
  (2, 1, 150.50, '2024-03-31 01:15:30.25+00', '2024-04-30', 'paid'),
  (3, 2, 7.25, '2024-07-01 02:00:00+00', NULL, 'open')
