// Why a user sees what they see: their groups, and each table's grants, filters and masks.

import "./access.css";
import { records } from "../api/query";
import { about } from "../catalog/about";
import { type Entry, find, listing } from "../catalog/listing";
import { link } from "../shell/route";
import { type Name, parseName, quoted, spelled } from "../sql/names";
import { Sql } from "../sql/Sql";
import { Badge, type Tone } from "../ui/controls";
import { sentence } from "../ui/format";
import { useLoad, useShared } from "../ui/load";
import { Loaded } from "../ui/states";

type Reason = Record<"kind" | "detail" | "object" | "through", string>;

const TONES: Record<string, Tone> = { "ROW FILTER": "warn", "COLUMN MASK": "warn", DENY: "bad", CONFLICT: "bad" };

const isRule = ({ kind }: Reason) => ["ROW FILTER", "COLUMN MASK", "CONFLICT"].includes(kind);

interface Props {
  user: string;
  /** The tables and views that the statement names. */
  named: Name[];
  /** All that it read, with the tables beneath its views. */
  read?: string[];
}

export function Reasons({ user, named, read = [] }: Props) {
  const groups = useLoad((signal) => records<"name">(`SHOW GROUPS WITH USER ${quoted([user])}`, signal), [user]);
  const catalogs = useShared(listing).value ?? [];
  const known = (names: Name[]) => names.flatMap((name) => find(catalogs, name) ?? []);
  const direct = known(named);
  const hasView = direct.some(({ kind }) => kind === "VIEW");
  return (
    <aside class="aside reasons" aria-label={`Why ${user} sees this`}>
      <section>
        <h2>Why {user} sees this</h2>
        <Loaded load={groups}>
          {(found) => (
            <p class="row wrap">
              <span class="muted">Member of</span>
              {found.map(({ name }) => (
                <Badge key={name}>{name}</Badge>
              ))}
            </p>
          )}
        </Loaded>
      </section>
      {[...new Set([...direct, ...known(read.map(parseName))])].map((entry) => (
        <TableReasons
          key={quoted(entry.name)}
          user={user}
          entry={entry}
          isBeneath={hasView && !direct.includes(entry)}
        />
      ))}
    </aside>
  );
}

/** A view reads with its owner's privileges, so of a table beneath one only the filters and masks matter. */
function TableReasons({ user, entry, isBeneath }: { user: string; entry: Entry; isBeneath: boolean }) {
  const table = entry.name;
  const sql = `EXPLAIN ACCESS ON TABLE ${quoted(table)} FOR ${quoted([user])}`;
  const reasons = useLoad(
    async (signal) => (await records<keyof Reason>(sql, signal)).filter((it) => !isBeneath || isRule(it)),
    [sql, isBeneath],
  );
  if (isBeneath && entry.kind !== "VIEW" && !reasons.error && !reasons.value?.length) return null;
  // What takes something away explains the most, so it comes straight after the verdict.
  const rank = ({ kind }: Reason) => (kind === "RESULT" ? 0 : TONES[kind] ? 1 : 2);
  return (
    <section>
      <h3>
        <a href={link(["catalog", ...table], { tab: "access" })}>{spelled(table)}</a>
        {isBeneath && <span class="muted"> beneath a view</span>}
      </h3>
      <Loaded load={reasons}>
        {(found) =>
          found
            .toSorted((a, b) => rank(a) - rank(b))
            .map((reason) => <Line key={JSON.stringify(reason)} user={user} reason={reason} />)
        }
      </Loaded>
      {entry.kind === "VIEW" && <DynamicView view={table} />}
    </section>
  );
}

/** A view that asks who is reading it is a reason too. */
function DynamicView({ view }: { view: Name }) {
  const text = useLoad((signal) => about<"view_definition">(view, "views", signal), [view]).value?.[0]?.view_definition;
  if (!text || !/\b(is_(account_group_)?member|(current|session)_user)\b/i.test(text)) return null;
  return (
    <div class="reason">
      <p>
        <Badge tone="warn">Dynamic view</Badge> Its query depends on who reads it.
      </p>
      <Sql text={text} />
    </div>
  );
}

function Line({ user, reason: { kind, detail, object, through } }: { user: string; reason: Reason }) {
  if (kind === "RESULT") return <p>{`${user} ${detail}.`}</p>;
  const isCall = kind === "ROW FILTER" || kind === "COLUMN MASK";
  return (
    <div class="reason">
      <p>
        <Badge tone={TONES[kind]}>{sentence(kind)}</Badge> {isCall ? <code>{detail}</code> : detail}
      </p>
      {isCall && <Definition routine={/^(?:`[^`]*`|[^(`])*/.exec(detail)?.[0] ?? ""} />}
      {through && (
        <p class="muted">
          {object.replace(/^[A-Z ]+/, (type) => `${isCall ? "From" : "On"} ${type.toLowerCase()}`)}
          {through !== user && `, through ${through}`}
        </p>
      )}
    </div>
  );
}

/** A function's body, for those who may read it. */
export function Definition({ routine }: { routine: string }) {
  const [catalog = "", schema = "", name = ""] = parseName(routine);
  const sql = `SELECT routine_definition AS body FROM system.information_schema.routines
    WHERE routine_catalog = :catalog AND routine_schema = :schema AND routine_name = :name`;
  const body = useLoad((signal) => records<"body">(sql, signal, { catalog, schema, name }), [routine]).value?.[0]?.body;
  return body ? <Sql text={body} /> : null;
}
