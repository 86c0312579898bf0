// Makes a table from a file: uploads it, shows how Tarn reads it, and copies it in.

import { useEffect, useState } from "preact/hooks";
import { call, release } from "../api/http";
import { query } from "../api/query";
import { Grid } from "../results/Grid";
import { go } from "../shell/route";
import { type Name, parseName, quoted, spelled, startsWith } from "../sql/names";
import { Select, TextField } from "../ui/controls";
import { Dialog } from "../ui/Dialog";
import { bytes } from "../ui/format";
import { useLoad, useShared } from "../ui/load";
import { Loaded, Notice, Spinner } from "../ui/states";
import { listing, ownSchemas } from "./listing";

const UPLOADS = "/api/console/uploads";
const PREVIEW_ROWS = 100;

/** The options of `read_files` that settle what it may guess wrong, and the files that take each. */
const OPTIONS = [
  {
    key: "header",
    label: "First row",
    files: /\.([ctp]sv|tab|xls[xm])\b/i,
    choices: [
      ["", "Column names"],
      ["false", "Data"],
    ],
  },
  {
    key: "sep",
    label: "Separator",
    files: /\.([ctp]sv|tab)\b/i,
    choices: [
      ["", "Detect"],
      [",", "Comma"],
      [";", "Semicolon"],
      ["\t", "Tab"],
      ["|", "Bar"],
    ],
  },
  {
    key: "locale",
    label: "Dates and numbers",
    files: /\.([ctp]sv|tab|xls[xm])\b/i,
    choices: [
      ["", "Detect"],
      ["en-US", "12/31/2025 and 1,234.5"],
      ["en-GB", "31/12/2025 and 1,234.5"],
      ["de-DE", "31.12.2025 and 1.234,5"],
    ],
  },
] as const;

function tableNameFor(file: string): string {
  const stem = file.replace(/(\.\w+)?(\.(gz|zst))?$/i, "").toLowerCase();
  return stem.replace(/[^\p{L}\p{N}]+/gu, "_").replace(/^_|_$/g, "") || "upload";
}

export function UploadDialog({ file, near, onClose }: { file: File; near: Name; onClose: () => void }) {
  const schemas = ownSchemas(useShared(listing).value ?? []).map(({ name }) => name);
  const [chosen, setChosen] = useState<Name>();
  const [table, setTable] = useState(tableNameFor(file.name));
  const [options, setOptions] = useState<Record<string, string>>({});
  const schema = chosen ?? schemas.find((name) => startsWith(name, near.slice(0, 2))) ?? schemas[0];

  const upload = useLoad(
    (signal) => call<{ path: string }>("POST", `${UPLOADS}?name=${encodeURIComponent(file.name)}`, file, signal),
    [],
  );
  const path = upload.value?.path;
  useEffect(() => (path ? () => release(`${UPLOADS}?path=${encodeURIComponent(path)}`) : undefined), [path]);

  const given = Object.entries(options).filter(([, value]) => value);
  const parameters = { ...Object.fromEntries(given), path: path ?? "" };
  const select = `SELECT * FROM read_files(:path${given.map(([key]) => `, ${key} => :${key}`).join("")})`;
  const preview = useLoad(
    async (signal) => (path ? query({ sql: `${select} LIMIT ${PREVIEW_ROWS}`, parameters }, signal) : undefined),
    [parameters],
  );
  const create = async () => {
    const name = [...(schema ?? []), table.trim().toLowerCase()];
    await query({ sql: `CREATE TABLE ${quoted(name)} AS ${select}`, parameters, read_only: false });
    await listing.reload();
    go(["catalog", ...name], { tab: "sample" });
  };

  return (
    <Dialog
      wide
      title={`Table from ${file.name} (${bytes(file.size)})`}
      submit={{ label: "Create table", disabled: !preview.value || !schema, action: create }}
      onClose={onClose}
    >
      <div class="row wrap fields">
        <Select
          label="Schema"
          value={spelled(schema ?? [])}
          options={schemas.map(spelled)}
          onChange={(name) => setChosen(parseName(name))}
        />
        <TextField label="Table name" value={table} onChange={setTable} />
        <span class="grow" />
        {OPTIONS.filter(({ files }) => files.test(file.name)).map(({ key, label, choices }) => (
          <Select
            key={key}
            label={label}
            value={options[key] ?? ""}
            options={choices}
            onChange={(value) => setOptions({ ...options, [key]: value })}
          />
        ))}
      </div>
      {!schema && <Notice>A table needs a schema, and you can see none.</Notice>}
      <div class="preview">
        {path || upload.error ? (
          <Loaded load={upload.error ? { ...upload, value: undefined } : preview}>
            {({ columns, rows, notices }) => (
              <>
                {notices.length > 0 && <Notice>{notices.join("\n").replaceAll(path ?? "", () => file.name)}</Notice>}
                <Grid label="Preview" columns={columns} rows={rows} />
              </>
            )}
          </Loaded>
        ) : (
          <Spinner label="Uploading" />
        )}
      </div>
    </Dialog>
  );
}
