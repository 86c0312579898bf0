import "./dashboards.css";
import { LayoutDashboard, Plus, Users } from "lucide-preact";
import { useEffect, useState } from "preact/hooks";
import { type Dashboard, type Saved, save, saved } from "../api/saved";
import { SaveDialog } from "../editor/SaveDialog";
import { go, type Route } from "../shell/route";
import { Button } from "../ui/controls";
import { useShared } from "../ui/load";
import { Shelf } from "../ui/Shelf";
import { Empty, Loaded } from "../ui/states";
import { Board } from "./Board";

export function DashboardsPage({ path }: Route) {
  const load = useShared(saved);
  const [isCreating, setCreating] = useState(false);
  // Others may have changed what they share since it was last read.
  useEffect(() => void (load.value && load.reload()), []);

  const page = ({ dashboards, queries }: Saved) => {
    const shown = path[0] ? dashboards.find(({ id }) => id === path[0]) : dashboards[0];
    const entries = dashboards.map(({ id, name, shared }) => ({
      path: ["dashboards", id],
      name,
      icon: shared ? Users : LayoutDashboard,
      isCurrent: id === shown?.id,
    }));
    return (
      <div class="beside">
        <Shelf title="Dashboards" entries={entries}>
          <Button look="icon" icon={Plus} label="New dashboard" onClick={() => setCreating(true)} />
        </Shelf>
        {shown ? (
          <Board key={shown.id} dashboard={shown} queries={queries} />
        ) : (
          <Empty
            icon={LayoutDashboard}
            title={path[0] ? "This dashboard was deleted, or is not shared" : "No dashboards yet"}
          >
            <p>A dashboard shows saved queries side by side. Each viewer sees what their own privileges allow.</p>
            <Button look="primary" label="Create a dashboard" onClick={() => setCreating(true)} />
          </Empty>
        )}
      </div>
    );
  };
  return (
    <div class="pane">
      <Loaded load={load}>{page}</Loaded>
      {isCreating && (
        <SaveDialog
          title="New dashboard"
          initial={{ name: "", shared: false }}
          onSave={async (naming) =>
            go(["dashboards", await save<Dashboard>({ kind: "dashboard", ...naming, body: { tiles: [] } })])
          }
          onClose={() => setCreating(false)}
        />
      )}
    </div>
  );
}
