import { get } from "../api/http";
import { records } from "../api/query";
import { type Name, quoted } from "../sql/names";
import { Meter } from "../ui/controls";
import { bytes, count } from "../ui/format";
import { Facts, Table } from "../ui/lists";
import { useLoad } from "../ui/load";
import { Loaded } from "../ui/states";

interface Listing {
  /** The largest, if there are many. */
  files: { path: string; size: number; rows?: number; deleted_rows?: number }[];
  total: number;
}

export function Files({ table }: { table: Name }) {
  const load = useLoad(
    async (signal) => {
      const listing = await get<Listing>("/api/console/files", { table: quoted(table) }, signal);
      const sizes = listing.files.map((file) => file.size);
      if (listing.total === sizes.length) return { ...listing, size: sizes.reduce((sum, size) => sum + size, 0) };
      const [detail] = await records<"sizeInBytes">(`DESCRIBE DETAIL ${quoted(table)}`, signal);
      return { ...listing, size: Number(detail?.sizeInBytes) };
    },
    [table],
  );
  return (
    <Loaded load={load}>
      {({ files, total, size }) => {
        const largest = Math.max(...files.map((file) => file.size));
        return (
          <div class="scroll padded">
            <Facts
              inline
              facts={[
                ["Files", count(total)],
                ["Size", bytes(size)],
                ["Average file", total > 0 && bytes(size / total)],
                ["Listed", total > files.length && `The ${count(files.length)} largest`],
              ]}
            />
            <Table
              label="Files"
              items={files}
              none="The table has no files yet."
              fields={[
                ["File", (file) => <code title={file.path}>{file.path}</code>, "clip"],
                ["Rows", (file) => typeof file.rows === "number" && count(file.rows), "number"],
                ["Deleted rows", (file) => count(file.deleted_rows ?? 0), "number"],
                ["Size", (file) => bytes(file.size), "number"],
                ["", (file) => <Meter share={file.size / largest} />],
              ]}
            />
          </div>
        );
      }}
    </Loaded>
  );
}
