import { records } from "../api/query";
import { type Name, quoted } from "../sql/names";

const BY_TABLE = ["table_catalog", "table_schema", "table_name"];
const BY_NAME = ["catalog_name", "schema_name", "table_name"];

/** The rows about one object in a table of `information_schema`. Those of tags spell its name in other columns. */
export function about<Key extends string>(name: Name, view: string, signal: AbortSignal) {
  const keys = (view.endsWith("_tags") ? BY_NAME : BY_TABLE).slice(0, name.length);
  const sql = `SELECT * FROM ${quoted([name[0] ?? "", "information_schema", view])}
    WHERE ${keys.map((key) => `${key} = :${key}`).join(" AND ")}`;
  return records<Key>(sql, signal, Object.fromEntries(keys.map((key, index) => [key, name[index] ?? ""])));
}
