-- Tableau's PostgreSQL connector: its probes, then a workbook. It browses through JDBC, which tests/clients covers.
SET client_min_messages TO warning

SET client_encoding TO 'UTF8'

SET extra_float_digits = 3

SET DateStyle TO 'ISO'

-- any rows
SHOW lc_collate

SELECT * INTO TEMPORARY TABLE "#Probe_1_SelectInto" FROM (SELECT 1 AS COL) AS probe LIMIT 1

DROP TABLE "#Probe_1_SelectInto"

CREATE LOCAL TEMPORARY TABLE "#Probe_2_Filter" ("X_status" TEXT NOT NULL) ON COMMIT PRESERVE ROWS

INSERT INTO "#Probe_2_Filter" ("X_status") VALUES ('paid')

SELECT SUM("orders"."amount") AS "sum:amount:ok" FROM "default"."orders" "orders"
INNER JOIN "#Probe_2_Filter" "Filter_1" ON ("orders"."status" = "Filter_1"."X_status") HAVING (COUNT(1) > 0)

DROP TABLE "#Probe_2_Filter"

-- fails
SELECT "INNER_COL" AS "COL" FROM (SELECT 1 AS "INNER_COL") "probe" GROUP BY 2

-- fails
SELECT TOP 1 "COL" FROM (SELECT 1 AS "COL") AS "probe"

SELECT "INNER_COL" AS "COL" FROM (SELECT 1 AS "INNER_COL") "probe" GROUP BY 1

SELECT * FROM (SELECT * FROM "default"."orders") "TableauSQL" WHERE (0 = 1)

BEGIN

DECLARE "SQL_CUR1" CURSOR WITH HOLD FOR SELECT CAST("orders"."status" AS TEXT) AS "status" FROM "default"."orders" "orders"

FETCH 2048 IN "SQL_CUR1"

CLOSE "SQL_CUR1"

COMMIT

SET dialect = postgres

SELECT CAST(TRUNC(EXTRACT(YEAR FROM "orders"."placed")) AS INTEGER) AS "yr:placed:ok",
  CAST(TRUNC(EXTRACT(QUARTER FROM "orders"."placed")) AS INTEGER) AS "qr:placed:ok", SUM("orders"."amount") AS "sum:amount:ok"
FROM "default"."orders" "orders" GROUP BY 1, 2 ORDER BY 3 DESC NULLS LAST

SELECT DATE_TRUNC('MONTH', CAST("orders"."placed" AS TIMESTAMP)) AS "tmn:placed:ok",
  (CAST(DATE_TRUNC('DAY', CAST("orders"."placed" AS DATE)) AS DATE)
    + (-EXTRACT(DOW FROM "orders"."placed") * INTERVAL '1 DAY')) AS "twk:placed:ok",
  TO_CHAR("orders"."placed", 'FMMonth') AS "name", ("orders"."due" - CAST("orders"."placed" AS DATE)) AS "days"
FROM "default"."orders" "orders" WHERE ("orders"."placed" >= (TIMESTAMP '2024-01-01 00:00:00.000'))

SELECT (CASE WHEN COUNT(1) = 0 THEN NULL ELSE CAST(SUM("amount") AS DOUBLE PRECISION) / COUNT(1) END) AS "usr:ratio:ok",
  MAX(LTRIM(RTRIM("name")) || '!') AS "label", BOOL_OR(STRPOS(CAST(LOWER("name") AS TEXT), 'ada') > 0) AS "found"
FROM "default"."orders" "orders"
LEFT JOIN "default"."customers" "customers" ON ("orders"."customer_id" IS NOT DISTINCT FROM "customers"."id")
