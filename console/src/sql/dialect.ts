// Databricks SQL, as far as highlighting and the completion of keywords need it.

import { SQLDialect } from "@codemirror/lang-sql";

const KEYWORDS = `access add all alter analyze and anti any apply as asc authorization begin between by cache cascade case
  cast catalog catalogs check clone cluster column columns comment commit constraint copy create cross cube current
  declare deep default delete deny desc describe detail distinct do drop else elseif end escape except execute exists
  expect explain extended external fileformat filter first following for foreign from full function functions grant
  grants group grouping groups having history if ilike immediate in inner insert intersect interval into is join last
  lateral left like limit location mask matched materialized merge modify natural not nulls of offset on optimize options
  or order outer over overwrite owner partition partitioned password pipeline pivot policy preceding primary privileges
  qualify range recursive references refresh rename replace reset restore return returns revoke right rlike rollback
  rollup row rows schema schemas select semi session set shallow share show stream streaming table tables tablesample
  tags tblproperties temporary then to truncate unbounded undrop union unpivot unset update use user users using vacuum
  values variable view views volume when where while window with zorder
  after cancel connection continuous cron every flow job repair retries run schedule sink task timeout watermark`;

const TYPES = `array bigint binary boolean char date decimal double float int integer map numeric smallint string struct
  timestamp timestamp_ntz tinyint varchar variant`;

const words = (text: string) => text.split(/\s+/).join(" ");

export const databricks = SQLDialect.define({
  keywords: words(KEYWORDS),
  types: words(TYPES),
  identifierQuotes: "`",
  doubleQuotedStrings: true,
  backslashEscapes: true,
});
