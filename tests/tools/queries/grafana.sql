-- ping

-- Grafana's PostgreSQL data source: its health check above, its query builder, then what its macros expand to.
SELECT current_setting('server_version_num')::int / 100 >= 1500 AS recent

SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'

SELECT schema_name AS "name" FROM information_schema.schemata
WHERE schema_name NOT IN ('pg_catalog', 'pg_toast', 'information_schema') ORDER BY schema_name

SELECT CASE WHEN quote_ident(table_schema) IN (
    SELECT CASE WHEN trim(path[n]) = '"$user"' THEN user ELSE trim(path[n]) END
    FROM string_to_array(current_setting('search_path'), ',') path,
      generate_series(array_lower(string_to_array(current_setting('search_path'), ','), 1),
        array_upper(string_to_array(current_setting('search_path'), ','), 1)) AS n)
  THEN quote_ident(table_name) ELSE quote_ident(table_schema) || '.' || quote_ident(table_name) END AS "table"
FROM information_schema.tables WHERE quote_ident(table_schema) NOT IN ('pg_catalog', 'information_schema') ORDER BY 1

SELECT quote_ident(column_name) AS "column" FROM information_schema.columns
WHERE CASE WHEN array_length(parse_ident('orders'), 1) = 2 THEN quote_ident(table_name) = (parse_ident('orders'))[2]
  ELSE quote_ident(table_name) = 'orders' AND quote_ident(table_schema) IN (
    SELECT trim(path[n]) FROM generate_series(1, 9) AS n, string_to_array(current_setting('search_path'), ',') path) END

-- any rows
SELECT column_name, data_type AS "type" FROM information_schema.columns WHERE table_name = 'orders'

SELECT placed AS "time", amount FROM orders
WHERE placed BETWEEN '2024-01-01T00:00:00Z' AND '2024-06-30T23:59:59.999Z' ORDER BY 1 LIMIT 50

SELECT floor(extract(epoch from placed) / 300) * 300 AS "time", status AS metric, avg(amount) AS "value"
FROM orders GROUP BY 1, 2 ORDER BY 1, 2

SET dialect = postgres

SELECT extract(epoch from placed) AS "time", amount - lag(amount) OVER (ORDER BY placed) AS "delta"
FROM orders WHERE status IN ('paid', 'open') AND placed >= to_timestamp(1704067200) ORDER BY 1
