// The catalogs, schemas and tables that the user can see: for the tree, for completion and for pickers.

import { query, records } from "../api/query";
import { type Name, quoted, sameName } from "../sql/names";
import { Shared } from "../ui/load";

export interface Entry {
  name: Name;
  /** CATALOG, SCHEMA, or a `table_type` of `information_schema`. */
  kind: string;
  owner: string;
  comment: string;
  children: Entry[];
}

// `information_schema` does not list the catalog `system`.
const SYSTEM_TABLES = ["access", "information_schema", "lakeflow", "query"].map(
  (schema) =>
    `UNION ALL SELECT 'system', database, tableName, 'SYSTEM_TABLE', '', '' FROM (SHOW TABLES IN system.${schema})`,
);

const EVERYTHING = `
  SELECT * FROM (
    SELECT catalog_name AS c, NULL AS s, NULL AS t, 'CATALOG' AS kind, catalog_owner AS owner, comment
    FROM system.information_schema.catalogs
    UNION ALL SELECT catalog_name, schema_name, NULL, 'SCHEMA', schema_owner, comment
    FROM system.information_schema.schemata
    UNION ALL SELECT table_catalog, table_schema, table_name, table_type, table_owner, comment
    FROM system.information_schema.tables
    UNION ALL SELECT 'system', NULL, NULL, 'CATALOG', '', 'The audit log, lineage, and the history of queries and jobs'
    UNION ALL SELECT 'system', databaseName, NULL, 'SCHEMA', '', '' FROM (SHOW SCHEMAS IN system)
    ${SYSTEM_TABLES.join("\n    ")}
  ) ORDER BY c, s, t`;

const described = new Map<string, Promise<DescribedColumn[]>>();

export const listing = new Shared<Entry[]>(async () => {
  const root: Entry[] = [];
  const childrenOf = new Map([["", root]]);
  // NULL sorts first, so each entry comes after its parent.
  for (const [catalog, schema, table, kind, owner, comment] of (await query({ sql: EVERYTHING })).rows) {
    const name = [catalog, schema, table].filter((part) => typeof part === "string");
    const entry = { name, kind: kind ?? "", owner: owner ?? "", comment: comment ?? "", children: [] };
    childrenOf.get(quoted(name.slice(0, -1)))?.push(entry);
    childrenOf.set(quoted(name), entry.children);
  }
  described.clear();
  return root;
});

export function find(entries: Entry[], name: Name): Entry | undefined {
  const above = entries.find((entry) => sameName(entry.name, name.slice(0, entry.name.length)));
  return !above || above.name.length === name.length ? above : find(above.children, name);
}

/** The schemas that can hold a user's tables. */
export function ownSchemas(catalogs: Entry[]): Entry[] {
  return catalogs.flatMap((catalog) => catalog.children).filter(({ name }) => name[0] !== "system");
}

export type DescribedColumn = Record<"col_name" | "data_type" | "comment", string>;

/** DESCRIBE lists the columns first, and then sections whose headings have no type. */
export function leadingColumns(rows: DescribedColumn[]): DescribedColumn[] {
  const end = rows.findIndex((row) => !row.data_type);
  return end < 0 ? rows : rows.slice(0, end);
}

/** Kept until the listing is next read. A table that cannot be described has no columns. */
export function columnsOf(table: Name): Promise<DescribedColumn[]> {
  const name = quoted(table);
  const columns =
    described.get(name) ?? records<keyof DescribedColumn>(`DESCRIBE TABLE ${name}`).then(leadingColumns, () => []);
  described.set(name, columns);
  return columns;
}
