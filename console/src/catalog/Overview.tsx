// A table's columns, tags and details.

import { records } from "../api/query";
import { type Name, quoted } from "../sql/names";
import { Sql } from "../sql/Sql";
import { Badge } from "../ui/controls";
import { Facts, Section, Table } from "../ui/lists";
import { useLoad } from "../ui/load";
import { Loaded } from "../ui/states";
import { about } from "./about";
import { type DescribedColumn, leadingColumns } from "./listing";

type Tag = Record<"tag_name" | "tag_value", string>;

/** The page's heading or another tab has these. */
const SHOWN_ELSEWHERE = /^(Catalog|Database|Table|Type|Comment|View Text|Row Filter|Column Mask.*)$/;

const tagBadge = ({ tag_name, tag_value }: Tag) => (
  <Badge key={tag_name} tone="accent">
    {tag_value ? `${tag_name}: ${tag_value}` : tag_name}
  </Badge>
);

export function Tags({ name }: { name: Name }) {
  const view = `${["catalog", "schema", "table"][name.length - 1]}_tags`;
  const tags = useLoad((signal) => about<keyof Tag>(name, view, signal), [name]);
  return <span class="row wrap">{tags.value?.map(tagBadge)}</span>;
}

/** The rows that follow a heading in DESCRIBE's answer. */
function under(heading: string, rows: DescribedColumn[]): DescribedColumn[] {
  const at = rows.findIndex((row) => row.col_name === heading && !row.data_type);
  const rest = at < 0 ? [] : rows.slice(at + 1).filter((row) => row.col_name !== "# col_name");
  const end = rest.findIndex((row) => !row.data_type && /^(#|$)/.test(row.col_name));
  return end < 0 ? rest : rest.slice(0, end);
}

export function Overview({ table }: { table: Name }) {
  const described = useLoad(
    (signal) => records<keyof DescribedColumn>(`DESCRIBE TABLE EXTENDED ${quoted(table)}`, signal),
    [table],
  );
  const marks = useLoad(
    (signal) =>
      Promise.all([
        about<"column_name" | "is_nullable">(table, "columns", signal),
        about<"column_name">(table, "column_masks", signal),
        about<"column_name" | keyof Tag>(table, "column_tags", signal),
      ]),
    [table],
  );
  const [columns = [], masks = [], tags = []] = marks.value ?? [];

  const page = (rows: DescribedColumn[]) => {
    const details = under("# Detailed Table Information", rows);
    const layout = ["Partition", "Clustering"].map((kind) => ({ kind, keys: under(`# ${kind} Information`, rows) }));
    const definition = details.find((row) => row.col_name === "View Text")?.data_type;
    const marksOf = ({ col_name }: DescribedColumn) => {
      const isThis = (row: { column_name: string }) => row.column_name === col_name;
      return (
        <span class="row">
          {columns.find(isThis)?.is_nullable === "NO" && <Badge>not null</Badge>}
          {layout.map(
            ({ kind, keys }) =>
              keys.some((key) => key.col_name === col_name) && <Badge key={kind}>{kind.toLowerCase()}</Badge>,
          )}
          {masks.some(isThis) && <Badge tone="warn">masked</Badge>}
          {tags.filter(isThis).map(tagBadge)}
        </span>
      );
    };
    return (
      <div class="scroll padded">
        <Table
          label="Columns"
          items={leadingColumns(rows)}
          fields={[
            ["Column", (column) => <strong>{column.col_name}</strong>],
            ["Type", (column) => <code class="type">{column.data_type}</code>],
            ["Tags and rules", marksOf],
            ["Comment", (column) => column.comment, "fill"],
          ]}
        />
        {definition && (
          <Section title="Definition">
            <Sql text={definition} />
          </Section>
        )}
        {details.length > 0 && (
          <Section title="Details">
            <Facts
              facts={details
                .filter(({ col_name, data_type }) => !SHOWN_ELSEWHERE.test(col_name) && data_type !== "[]")
                .map((row) => [row.col_name, row.data_type])}
            />
          </Section>
        )}
      </div>
    );
  };
  return <Loaded load={described}>{page}</Loaded>;
}
