-- Bronze: the files as they arrive, each exactly once.

CREATE OR REFRESH STREAMING TABLE raw_orders
COMMENT 'Orders as the shop sends them'
AS SELECT *, _metadata.file_name AS file
FROM STREAM read_files('${landing}/orders', format => 'csv', schemaHints => 'amount DECIMAL(10, 2)');

CREATE OR REFRESH STREAMING TABLE customer_events
AS SELECT * FROM STREAM read_files('${landing}/customers', format => 'json');
