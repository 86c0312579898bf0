// Who may use an object, and the filters, masks and policies that bind them.

import { Definition } from "../access/Reasons";
import { records, unlessRefused } from "../api/query";
import { type Name, quoted } from "../sql/names";
import { Badge } from "../ui/controls";
import { sentence } from "../ui/format";
import { Facts, Section, Table } from "../ui/lists";
import { useLoad } from "../ui/load";
import { Loaded } from "../ui/states";
import { about } from "./about";
import type { Entry } from "./listing";

type Grant = Record<"principal" | "actionType" | "objectType" | "objectKey", string>;
type Policy = Record<"policy_name" | "policy_type" | "on_securable" | "comment", string>;

export function Access({ entry }: { entry: Entry }) {
  const { name, kind, owner } = entry;
  const securable = `${name.length < 3 ? kind : "TABLE"} ${quoted(name)}`;
  const grants = useLoad((signal) => records<keyof Grant>(`SHOW GRANTS ON ${securable}`, signal), [securable]);
  // `null` for a user who does not manage the object.
  const policies = useLoad(
    async (signal) =>
      (await unlessRefused(records<keyof Policy>(`SHOW EFFECTIVE POLICIES ON ${securable}`, signal))) ?? null,
    [securable],
  );
  return (
    <div class="scroll padded">
      <Section title="Grants">
        <p class="muted">
          Owned by {owner}. {policies.value === null && "You see only the grants that apply to you."}
        </p>
        <Loaded load={grants}>
          {(found) => (
            <Table
              label="Grants"
              items={found}
              none="Nothing is granted."
              fields={[
                ["Principal", (grant) => <strong>{grant.principal}</strong>],
                [
                  "Privilege",
                  ({ actionType }) => <Badge tone={/^DEN/.test(actionType) ? "bad" : undefined}>{actionType}</Badge>,
                ],
                ["Granted on", (grant) => `${sentence(grant.objectType)} ${grant.objectKey}`, "fill"],
              ]}
            />
          )}
        </Loaded>
      </Section>
      {name.length === 3 && kind !== "VIEW" && <Rules table={name} />}
      <Section title="Policies">
        <Loaded load={policies}>
          {(found) =>
            found?.length ? (
              found.map((policy) => <PolicyFacts key={policy.on_securable + policy.policy_name} policy={policy} />)
            ) : (
              <p class="none">
                {found ? "No policy covers this." : "Only those who manage this can list its policies."}
              </p>
            )
          }
        </Loaded>
      </Section>
    </div>
  );
}

function Rules({ table }: { table: Name }) {
  const rules = useLoad(
    async (signal) => {
      const [filters, masks] = await Promise.all([
        about<"filter_name" | "target_columns">(table, "row_filters", signal),
        about<"column_name" | "mask_name" | "using_columns">(table, "column_masks", signal),
      ]);
      return [
        ...filters.map((it) => ({ kind: "Row filter", routine: it.filter_name, columns: [it.target_columns] })),
        ...masks.map((it) => ({
          kind: "Column mask",
          routine: it.mask_name,
          columns: [it.column_name, it.using_columns],
        })),
      ];
    },
    [table],
  );
  return (
    <Section title="Row filter and masks">
      <Loaded load={rules}>
        {(found) =>
          found.length === 0 ? (
            <p class="none">None is set on the table itself.</p>
          ) : (
            found.map(({ kind, routine, columns }) => (
              <div key={kind + columns[0]} class="reason">
                <p>
                  <Badge tone="warn">{kind}</Badge>{" "}
                  {routine ? <code>{`${routine}(${columns.filter(Boolean).join(", ")})`}</code> : columns[0]}
                </p>
                {routine && <Definition routine={routine} />}
              </div>
            ))
          )
        }
      </Loaded>
    </Section>
  );
}

function PolicyFacts({ policy }: { policy: Policy }) {
  // The server spells `on_securable` as SQL, with its own quotes.
  const sql = `DESCRIBE POLICY ${quoted([policy.policy_name])} ON ${policy.on_securable}`;
  const details = useLoad((signal) => records<"info_name" | "info_value">(sql, signal), [sql]).value ?? [];
  const rest = details.filter(({ info_name }) => info_name !== "Name" && info_name !== "Policy Type");
  return (
    <div class="reason">
      <p>
        <Badge tone="warn">{sentence(policy.policy_type)}</Badge> <strong>{policy.policy_name}</strong>
      </p>
      <Facts
        facts={[
          ["Set on", policy.on_securable],
          ...rest.map((row) => [sentence(row.info_name), row.info_value] as const),
        ]}
      />
    </div>
  );
}
