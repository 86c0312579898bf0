-- Npgsql loads the types when it opens, and resets each pooled connection. Power BI's navigator follows.
SELECT version() LIKE 'PostgreSQL 15.%' AS known

SELECT s.nspname, known.oid, known.typname, known.kind, known.typnotnull, known.inner_oid
FROM (
  SELECT outer_type.*, item.typname AS inner_name, item_rel.relkind AS inner_relkind,
    CASE WHEN item_reader.proname = 'array_recv' THEN 'a' ELSE item.typtype END AS inner_kind
  FROM (
    SELECT ty.oid, typnamespace, typname, typnotnull, relkind,
      CASE WHEN reader.proname = 'array_recv' THEN 'a' ELSE ty.typtype END AS kind,
      CASE WHEN reader.proname = 'array_recv' THEN ty.typelem
        WHEN ty.typtype = 'd' THEN ty.typbasetype
        WHEN ty.typtype = 'r' THEN rngsubtype
        WHEN ty.typtype = 'm' THEN (SELECT rngtypid FROM pg_range WHERE rngmultitypid = ty.oid) END AS inner_oid
    FROM pg_type AS ty
    LEFT JOIN pg_proc AS reader ON reader.oid = ty.typreceive
    LEFT JOIN pg_range ON pg_range.rngtypid = ty.oid
    LEFT JOIN pg_class AS rel ON rel.oid = ty.typrelid) AS outer_type
  LEFT JOIN pg_type AS item ON item.oid = inner_oid
  LEFT JOIN pg_proc AS item_reader ON item_reader.oid = item.typreceive
  LEFT JOIN pg_class AS item_rel ON item_rel.oid = item.typrelid) AS known
JOIN pg_namespace AS s ON s.oid = typnamespace
WHERE typname IN ('bool', 'int8', 'numeric', 'text', 'timestamptz', 'json', '_int4', '_text', 'record', 'void', 'unknown')
  AND (kind IN ('b', 'p') OR (kind = 'c' AND relkind = 'c') OR (kind = 'a' AND inner_kind IN ('b', 'e')))
ORDER BY CASE WHEN kind IN ('b', 'p') THEN 0 WHEN kind = 'a' THEN 1 END

SELECT ty.oid, col.attname, col.atttypid FROM pg_type AS ty
JOIN pg_class AS rel ON rel.oid = ty.typrelid JOIN pg_attribute AS col ON col.attrelid = ty.typrelid
WHERE ty.typtype = 'c' AND rel.relkind = 'c' AND attnum > 0 AND NOT attisdropped ORDER BY ty.oid, col.attnum

SELECT pg_type.oid, enumlabel FROM pg_enum JOIN pg_type ON pg_type.oid = enumtypid ORDER BY oid, enumsortorder

DISCARD ALL

SET SESSION AUTHORIZATION DEFAULT; RESET ALL; CLOSE ALL; UNLISTEN *; SELECT pg_advisory_unlock_all();
DISCARD SEQUENCES; DISCARD TEMP

select character_set_name from INFORMATION_SCHEMA.character_sets

-- The navigator knows a table by these words, and a column by PostgreSQL's name for its type.
select TABLE_SCHEMA as "schema", TABLE_NAME as "name", TABLE_TYPE as "kind" from INFORMATION_SCHEMA.tables
where TABLE_SCHEMA not in ('pg_catalog', 'information_schema') order by TABLE_SCHEMA, TABLE_NAME

select COLUMN_NAME, ORDINAL_POSITION, IS_NULLABLE,
  case when (data_type like '%unsigned%') then DATA_TYPE || ' unsigned' else DATA_TYPE end as "DATA_TYPE"
from INFORMATION_SCHEMA.columns where TABLE_SCHEMA = 'default' and TABLE_NAME = 'orders' order by ORDINAL_POSITION

select there.TABLE_NAME as "target", there.COLUMN_NAME as "key", here.COLUMN_NAME as "column",
  link.CONSTRAINT_SCHEMA || '_' || link.CONSTRAINT_NAME as "name"
from (select distinct constraint_catalog, constraint_schema, constraint_name, unique_constraint_schema, unique_constraint_name
  from INFORMATION_SCHEMA.REFERENTIAL_CONSTRAINTS) link
inner join INFORMATION_SCHEMA.KEY_COLUMN_USAGE here
  on here.CONSTRAINT_SCHEMA = link.CONSTRAINT_SCHEMA and here.CONSTRAINT_NAME = link.CONSTRAINT_NAME
inner join INFORMATION_SCHEMA.KEY_COLUMN_USAGE there
  on there.CONSTRAINT_SCHEMA = link.UNIQUE_CONSTRAINT_SCHEMA and there.CONSTRAINT_NAME = link.UNIQUE_CONSTRAINT_NAME
where here.TABLE_NAME = 'orders' and here.ORDINAL_POSITION = there.ORDINAL_POSITION

select used.COLUMN_NAME as "column", case when con.CONSTRAINT_TYPE = 'PRIMARY KEY' then 'Y' else 'N' end as "primary"
from INFORMATION_SCHEMA.table_constraints con inner join INFORMATION_SCHEMA.key_column_usage used
  on used.CONSTRAINT_NAME = con.CONSTRAINT_NAME and used.TABLE_SCHEMA = con.TABLE_SCHEMA and used.TABLE_NAME = con.TABLE_NAME
where con.TABLE_NAME = 'orders' and con.CONSTRAINT_TYPE in ('PRIMARY KEY', 'UNIQUE')

SET dialect = postgres

select "$Table"."id" as "id", "$Table"."placed" as "placed" from "default"."orders" "$Table" limit 4096

select "rows"."status" as "status", sum(cast("rows"."amount" as decimal)) as "a0", count(distinct("rows"."id")) as "a1"
from (select "_"."id", "_"."status", "_"."amount" from "default"."orders" "_"
  where "_"."placed" >= timestamp '2024-01-01 00:00:00' and not "_"."amount" is null) "rows"
group by "status" limit 1000001
