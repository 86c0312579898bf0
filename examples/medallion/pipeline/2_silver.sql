-- Silver: checked rows, and customers as they are and as they were.

CREATE OR REFRESH STREAMING TABLE orders (
  CONSTRAINT has_id EXPECT (id IS NOT NULL) ON VIOLATION FAIL UPDATE,
  CONSTRAINT positive_amount EXPECT (amount > 0) ON VIOLATION DROP ROW,
  CONSTRAINT fully_read EXPECT (_rescued_data IS NULL)
) AS SELECT * FROM STREAM(raw_orders);

CREATE OR REFRESH STREAMING TABLE customers;

CREATE FLOW current_customers AS AUTO CDC INTO customers
FROM STREAM(customer_events) KEYS (id)
APPLY AS DELETE WHEN op = 'delete'
SEQUENCE BY seq
COLUMNS id, region, tier;

CREATE OR REFRESH STREAMING TABLE tier_history;

CREATE FLOW tier_changes AS AUTO CDC INTO tier_history
FROM STREAM(customer_events) KEYS (id)
APPLY AS DELETE WHEN op = 'delete'
SEQUENCE BY seq
COLUMNS id, tier
STORED AS SCD TYPE 2;
