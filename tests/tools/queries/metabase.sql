-- Metabase's PostgreSQL driver: a sync, then questions.
SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL READ UNCOMMITTED

-- any rows
SHOW TRANSACTION ISOLATION LEVEL

show timezone;

SELECT nspname, typname FROM pg_type ty JOIN pg_namespace s ON s.oid = ty.typnamespace
WHERE ty.oid IN (SELECT DISTINCT enumtypid FROM pg_enum)

WITH allowed AS (
  SELECT NULL AS role, rel.schemaname AS schema, rel.name AS table,
    pg_catalog.has_any_column_privilege(current_user, '"' || rel.schemaname || '"."' || rel.name || '"', 'select') AS select,
    pg_catalog.has_table_privilege(current_user, '"' || rel.schemaname || '"."' || rel.name || '"', 'select') AS delete
  FROM (SELECT schemaname, replace(tablename, '"', '""') AS name FROM pg_catalog.pg_tables
    UNION SELECT schemaname, viewname FROM pg_catalog.pg_views
    UNION SELECT schemaname, matviewname FROM pg_catalog.pg_matviews) rel
  WHERE pg_catalog.has_schema_privilege(current_user, rel.schemaname, 'usage')
    AND rel.schemaname !~ '^pg_' AND rel.schemaname <> 'information_schema')
SELECT allowed.* FROM allowed

SELECT "s"."nspname" AS "schema", "rel"."relname" AS "name", "note"."description",
  CASE "rel"."relkind" WHEN 'r' THEN 'TABLE' WHEN 'v' THEN 'VIEW' ELSE NULL END AS "type",
  NULLIF("use"."n_live_tup", 0) < 0 IS TRUE AS "negative"
FROM "pg_catalog"."pg_class" AS "rel"
INNER JOIN "pg_catalog"."pg_namespace" AS "s" ON "s"."oid" = "rel"."relnamespace"
LEFT JOIN "pg_catalog"."pg_description" AS "note"
  ON ("note"."objoid" = "rel"."oid") AND ("note"."objsubid" = '0') AND ("note"."classoid" = 'pg_class'::regclass)
LEFT JOIN "pg_stat_user_tables" AS "use" ON ("use"."schemaname" = "s"."nspname") AND ("use"."relname" = "rel"."relname")
WHERE ("s"."nspname" IN ('default')) AND rel.relkind IN ('r', 'v', 'm') ORDER BY "type" ASC, "name" ASC

SELECT TRUE AS "_" FROM "default"."orders" WHERE 1 <> 1 LIMIT 0

SELECT "col"."table_name" AS "table-name", "col"."column_name" AS "name", "col"."ordinal_position" - 1 AS "place",
  CASE WHEN "col"."udt_schema" IN ('pg_catalog') THEN FORMAT('%s', "col"."udt_name")
    ELSE FORMAT('"%s"."%s"', "col"."udt_schema", "col"."udt_name") END AS "type",
  "key"."column_name" IS NOT NULL AS "pk?",
  COL_DESCRIPTION(CAST(CAST(FORMAT('%I.%I', CAST("col"."table_schema" AS TEXT), CAST("col"."table_name" AS TEXT))
    AS REGCLASS) AS OID), "col"."ordinal_position") AS "comment",
  ("column_default" IS NULL) AND ("is_nullable" = 'NO') AND NOT ("is_identity" <> 'NO') AS "required",
  "is_generated" = 'ALWAYS' AS "generated"
FROM "information_schema"."columns" AS "col"
LEFT JOIN (
  SELECT "con"."table_name", "used"."column_name" FROM "information_schema"."table_constraints" AS "con"
  INNER JOIN "information_schema"."key_column_usage" AS "used"
    ON ("used"."constraint_name" = "con"."constraint_name") AND ("used"."table_schema" = "con"."table_schema")
  WHERE "con"."constraint_type" = 'PRIMARY KEY'
) AS "key" ON ("key"."table_name" = "col"."table_name") AND ("key"."column_name" = "col"."column_name")
WHERE col.table_schema !~ '^information_schema|pg_'
UNION ALL
SELECT "rel"."relname", "att"."attname", "att"."attnum" - 1, FORMAT('%s', "att"."atttypid"), FALSE, NULL, FALSE, FALSE
FROM "pg_catalog"."pg_class" AS "rel" INNER JOIN "pg_catalog"."pg_attribute" AS "att" ON "att"."attrelid" = "rel"."oid"
WHERE "rel"."relkind" = 'm' ORDER BY "table-name" ASC, "place" ASC

SELECT "con"."conname", "here"."attname" AS "fk-column", "there"."attname" AS "pk-column" FROM "pg_constraint" AS "con"
INNER JOIN "pg_attribute" AS "here" ON "here"."attrelid" = "con"."conrelid"
INNER JOIN "pg_attribute" AS "there" ON "there"."attrelid" = "con"."confrelid"
WHERE ("con"."contype" = 'f'::char) AND ("here"."attnum" = ANY(con.conkey)) AND ("there"."attnum" = ANY(con.confkey))

SELECT TRIM(BOTH '"' FROM PG_CATALOG.PG_GET_INDEXDEF("part"."index", "part"."place", FALSE)) AS "column"
FROM (SELECT "ix"."indexrelid" AS "index", (INFORMATION_SCHEMA._PG_EXPANDARRAY("ix"."indkey"))."n" AS "place"
  FROM "pg_catalog"."pg_index" AS "ix"
  WHERE PG_CATALOG.PG_GET_EXPR("ix"."indpred", "ix"."indrelid") IS NULL AND "ix"."indrelid" = 'orders'::regclass) AS "part"
WHERE "part"."place" = 1

-- Metabase:: userID: 1 queryType: MBQL
SELECT "source"."short" AS "short" FROM (
  SELECT SUBSTRING("default"."customers"."name", 1, 1234) AS "short" FROM "default"."customers") AS "source" LIMIT 10000

SET SESSION TIMEZONE TO 'America/Los_Angeles'

SET dialect = postgres

SELECT DATE_TRUNC('month', "default"."orders"."placed") AS "placed", COUNT(*) AS "count", SUM("amount") AS "sum"
FROM "default"."orders" GROUP BY DATE_TRUNC('month', "default"."orders"."placed")
ORDER BY DATE_TRUNC('month', "default"."orders"."placed") ASC

SELECT (DATE_TRUNC('week', ("placed" + INTERVAL '1 day')) + INTERVAL '-1 day') AS "week", CAST("placed" AS date) AS "day",
  CAST(DATE_TRUNC('quarter', "due") AS date) AS "quarter", CAST(extract(doy from "placed") AS integer) AS "doy",
  COALESCE(NULLIF((CAST(extract(dow from "placed") AS integer) + 1) % 7, 0), 7) AS "dow"
FROM "default"."orders"

SELECT COUNT(*) AS "count" FROM "default"."orders"
WHERE "placed" >= DATE_TRUNC('year', (NOW() + INTERVAL '-50 year')) AND "placed" < CAST((NOW() + INTERVAL '1 day') AS date)

SELECT FLOOR((("amount" - 0.0) / 25.0)) * 25.0 + 0.0 AS "bin", COUNT(DISTINCT "customer_id") AS "count",
  CAST(SUM(CASE WHEN "status" = 'paid' THEN 1 ELSE 0.0 END) AS DOUBLE PRECISION) / NULLIF(COUNT(*), 0) AS "share"
FROM "default"."orders" GROUP BY FLOOR((("amount" - 0.0) / 25.0)) * 25.0 + 0.0

SELECT PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY "amount") AS "median", STDDEV_POP("amount") AS "spread",
  AVG("amount") AS "avg" FROM "default"."orders"

SELECT CONCAT("name", '!') AS "joined", substring("name" FROM '[A-Z][a-z]+') AS "word", SPLIT_PART("name", ' ', 2) AS "part",
  ("profile"::json #>> array['address', 'city']::text[])::text AS "city", ("profile"::json #>> array['visits'])::bigint AS "n"
FROM "default"."customers" WHERE LOWER("name") LIKE '%o%'

SELECT TIMEZONE('Asia/Tokyo', "placed") AS "tokyo", TO_TIMESTAMP("id") AS "epoch",
  CAST(extract(month from AGE(DATE_TRUNC('day', "placed"), DATE_TRUNC('day', CAST("due" AS timestamp)))) AS integer) AS "age",
  CAST(extract(day from (DATE_TRUNC('day', "due") - DATE_TRUNC('day', "placed"))) AS integer) AS "days"
FROM "default"."orders"
