-- DBeaver's PostgreSQL plug-in: connecting, then opening each node of the navigator.
SET application_name = 'DBeaver - Main <main>'

SELECT current_schema() AS "schema", session_user AS "user"

-- any rows
SHOW search_path

-- any rows
SELECT d.oid, d.* FROM pg_catalog.pg_database d WHERE d.datallowconn AND NOT d.datistemplate AND datname = 'main'

SELECT description FROM pg_shdescription JOIN pg_database ON pg_database.oid = objoid WHERE datname = 'nowhere'

-- any rows
SELECT * FROM pg_catalog.pg_settings WHERE name = 'standard_conforming_strings'

SELECT string_agg(word, ',') LIKE '%lateral%' AS listed FROM pg_catalog.pg_get_keywords()
WHERE word <> ALL ('{select,from}'::text[])

-- any rows
SELECT * FROM pg_catalog.pg_enum WHERE 1 <> 1 LIMIT 1

-- any rows
SELECT s.oid, s.*, note.description FROM pg_catalog.pg_namespace s
LEFT OUTER JOIN pg_catalog.pg_description note
  ON note.classoid = 'pg_namespace'::regclass AND note.objoid = s.oid AND note.objsubid = 0
ORDER BY nspname

-- any rows
SELECT ty.oid, ty.*, rel.relkind, format_type(nullif(ty.typbasetype, 0), ty.typtypmod) AS base, note.description
FROM pg_catalog.pg_type ty
LEFT OUTER JOIN pg_catalog.pg_class rel ON rel.oid = ty.typrelid
LEFT OUTER JOIN pg_catalog.pg_type item ON item.oid = ty.typelem
LEFT OUTER JOIN pg_catalog.pg_description note ON note.objoid = ty.oid
WHERE (item.typcategory IS NULL OR item.typcategory <> 'C') AND (rel.relkind IS NULL OR rel.relkind = 'c')

-- Its driver asks this of any column whose type it does not know, such as an access list.
SELECT typname, typtype, typinput = 'pg_catalog.array_in'::regproc AS is_array, path.place
FROM pg_catalog.pg_type LEFT JOIN (
  SELECT s.oid AS schema_oid, place FROM pg_namespace s JOIN (
    SELECT g.place, (current_schemas(false))[g.place] AS nspname
    FROM generate_series(1, array_upper(current_schemas(false), 1)) AS g(place)) AS listed USING (nspname)
) AS path ON path.schema_oid = typnamespace
WHERE pg_type.oid IN (1034, 1009, 22, 194, 18, 19, 24, 26, 28)

-- any rows
SELECT rel.oid, rel.*, note.description, pg_catalog.pg_get_partkeydef(rel.oid) AS partition_key,
  pg_catalog.pg_get_expr(rel.relpartbound, rel.oid) AS bounds
FROM pg_catalog.pg_class rel
LEFT OUTER JOIN pg_catalog.pg_description note
  ON note.classoid = 'pg_class'::regclass AND note.objoid = rel.oid AND note.objsubid = 0
WHERE rel.relkind NOT IN ('i', 'I', 'c') AND rel.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = 'default')

-- any rows
SELECT oid, pg_catalog.pg_relation_size(oid) AS own, pg_catalog.pg_total_relation_size(oid) AS total
FROM pg_class WHERE relname = 'orders'

-- any rows
SELECT rel.relname, col.*, pg_catalog.pg_get_expr(def.adbin, def.adrelid, true) AS initial, note.description, dep.objid
FROM pg_catalog.pg_attribute col
INNER JOIN pg_catalog.pg_class rel ON (rel.oid = col.attrelid)
LEFT OUTER JOIN pg_catalog.pg_attrdef def ON (def.adrelid = col.attrelid AND def.adnum = col.attnum)
LEFT OUTER JOIN pg_catalog.pg_description note ON (note.objoid = rel.oid AND note.objsubid = col.attnum)
LEFT OUTER JOIN pg_depend dep
  ON dep.deptype = 'i' AND dep.classid = dep.refclassid AND dep.refobjid = col.attrelid AND dep.refobjsubid = col.attnum
WHERE rel.oid = 'orders'::regclass AND NOT col.attisdropped ORDER BY col.attnum

-- any rows
SELECT con.oid, con.*, target.relnamespace AS target_schema,
  CASE WHEN con.contype = 'c' THEN "substring"(pg_get_constraintdef(con.oid), 7) ELSE NULL END source
FROM pg_catalog.pg_constraint con
LEFT OUTER JOIN pg_catalog.pg_class target ON target.oid = con.confrelid
LEFT OUTER JOIN pg_catalog.pg_description note ON note.classoid = 'pg_constraint'::regclass AND note.objoid = con.oid
WHERE con.conrelid = 'orders'::regclass ORDER BY con.oid

SELECT conname, contype, conkey, confkey FROM pg_catalog.pg_constraint WHERE conrelid = 'orders'::regclass

-- any rows
SELECT ix.*, ix.indkey AS keys, rel.relam, rel.reltablespace, pg_catalog.pg_get_expr(ix.indpred, ix.indrelid) AS filter,
  pg_catalog.pg_get_expr(ix.indexprs, ix.indrelid, true) AS expressions,
  pg_catalog.pg_relation_size(ix.indexrelid) AS size, pg_catalog.pg_stat_get_numscans(ix.indexrelid) AS scans
FROM pg_catalog.pg_index ix INNER JOIN pg_catalog.pg_class rel ON rel.oid = ix.indexrelid
WHERE ix.indrelid = 'orders'::regclass

SELECT link.*, parent.relnamespace FROM pg_catalog.pg_inherits link, pg_catalog.pg_class parent
WHERE parent.oid = link.inhparent AND link.inhrelid = 'orders'::regclass ORDER BY link.inhseqno

SELECT rule.oid, rule.*, pg_get_ruledef(rule.oid) AS definition FROM pg_rewrite rule
WHERE rule.ev_class = 'orders'::regclass AND rule.rulename <> '_RETURN'::name

SELECT tg.oid, tg.*, fn.pronamespace FROM pg_catalog.pg_trigger tg
LEFT OUTER JOIN pg_catalog.pg_proc fn ON fn.oid = tg.tgfoid WHERE tg.tgrelid = 'orders'::regclass AND NOT tg.tgisinternal

SELECT * FROM pg_catalog.pg_policies WHERE schemaname = 'default' AND tablename = 'orders'

-- any rows
SELECT pg_get_viewdef('big_orders'::regclass::oid, true) AS definition

-- any rows
SELECT fn.oid AS function_oid, fn.*, pg_catalog.pg_get_expr(fn.proargdefaults, 0) AS defaults,
  pg_get_functiondef(fn.oid) AS definition
FROM pg_catalog.pg_proc fn WHERE fn.proname = 'twice'

-- any rows
SELECT who.oid, who.*, note.description FROM pg_catalog.pg_roles who
LEFT JOIN pg_catalog.pg_shdescription note ON note.objoid = who.oid ORDER BY who.rolname

-- any rows
SELECT * FROM information_schema.table_privileges WHERE table_schema = 'default' AND table_name = 'orders'

-- any rows
SELECT space.oid, space.*, pg_tablespace_location(space.oid) AS place FROM pg_catalog.pg_tablespace space

-- any rows
SELECT activity.* FROM pg_catalog.pg_stat_activity activity

SELECT x.* FROM "default".orders AS x WHERE x.status = 'paid' ORDER BY x.id DESC

SELECT COUNT(*) AS total FROM "default".orders x
