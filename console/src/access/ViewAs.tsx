// A table as another user sees it, beside the reason.

import { Eye } from "lucide-preact";
import { query } from "../api/query";
import { Grid } from "../results/Grid";
import { type Name, quoted } from "../sql/names";
import { count, counted } from "../ui/format";
import { useLoad } from "../ui/load";
import { Empty, Loaded } from "../ui/states";
import { Reasons } from "./Reasons";
import { UserPicker } from "./UserPicker";

interface Props {
  table: Name;
  user?: string;
  onChange: (user?: string) => void;
}

export function ViewAs({ table, user, onChange }: Props) {
  return (
    <>
      <div class="toolbar">
        <UserPicker nobody="Choose a user" value={user} onChange={onChange} />
        {user && <Comparison table={table} user={user} />}
      </div>
      {user ? (
        <Seen table={table} user={user} />
      ) : (
        <Empty icon={Eye} title="See this table as someone else does">
          <p>The query runs with their grants, row filters and masks. The audit log records that you ran it.</p>
        </Empty>
      )}
    </>
  );
}

function Seen({ table, user }: { table: Name; user: string }) {
  const sql = `SELECT * FROM ${quoted(table)} LIMIT 1000`;
  const sample = useLoad((signal) => query({ sql, view_as: user }, signal), [sql, user]);
  return (
    <div class="beside">
      <div class="pane">
        <Loaded load={sample}>
          {({ columns, rows }) => <Grid label={`Rows as ${user}`} columns={columns} rows={rows} />}
        </Loaded>
      </div>
      <Reasons user={user} named={[table]} read={sample.value?.done?.objects} />
    </div>
  );
}

function Comparison({ table, user }: { table: Name; user: string }) {
  const sql = `SELECT count(*) FROM ${quoted(table)}`;
  const { value } = useLoad(
    async (signal) => {
      const countAs = async (view_as?: string) => Number((await query({ sql, view_as }, signal)).rows[0]?.[0]);
      return Promise.all([countAs(user), countAs()]);
    },
    [sql, user],
  );
  return value ? (
    <span class="muted">{`${user} sees ${counted(value[0], "row")}. You see ${count(value[1])}.`}</span>
  ) : null;
}
