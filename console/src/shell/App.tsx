import "./shell.css";
import {
  Compass,
  Database,
  History,
  LayoutDashboard,
  ListChecks,
  LogOut,
  Moon,
  SquareTerminal,
  Sun,
  Workflow,
} from "lucide-preact";
import type { ComponentChildren } from "preact";
import { useEffect, useErrorBoundary, useRef } from "preact/hooks";
import { asError, get, type Me, me, send } from "../api/http";
import { CatalogPage } from "../catalog/CatalogPage";
import { DashboardsPage } from "../dashboards/DashboardsPage";
import { EditorPage } from "../editor/EditorPage";
import { forgetTabs, restoreTabs } from "../editor/tabs";
import { HistoryPage } from "../history/HistoryPage";
import { JobsPage } from "../jobs/JobsPage";
import { PipelinesPage } from "../pipelines/PipelinesPage";
import { Badge, Button } from "../ui/controls";
import { useAction, useLoad } from "../ui/load";
import { Empty, Failure, Loaded } from "../ui/states";
import { useStore } from "../ui/store";
import { Login } from "./Login";
import { link, route } from "./route";
import { isDark, toggleTheme } from "./theme";

const PAGES = [
  { id: "editor", title: "Editor", Icon: SquareTerminal, Page: EditorPage },
  { id: "catalog", title: "Catalog", Icon: Database, Page: CatalogPage },
  { id: "dashboards", title: "Dashboards", Icon: LayoutDashboard, Page: DashboardsPage },
  { id: "history", title: "History", Icon: History, Page: HistoryPage },
  { id: "pipelines", title: "Pipelines", Icon: Workflow, Page: PipelinesPage },
  { id: "jobs", title: "Jobs", Icon: ListChecks, Page: JobsPage },
];

export function App() {
  const login = useStore(me);
  const asked = useLoad(async () => me.set(await get<Me>("/api/console/me")), []);
  const firstUser = useRef<string>(null);
  if (login === undefined) return <Loaded load={asked}>{() => null}</Loaded>;
  if (login === null) return <Login />;
  if (firstUser.current === null) {
    firstUser.current = login.user;
    restoreTabs(login.user);
  }
  if (firstUser.current === login.user) return <Console login={login} />;
  // Someone else has logged in after a login expired. Nothing that was fetched for the first user may stay.
  location.reload();
  return null;
}

async function logOut() {
  await send("POST", "/api/console/logout");
  forgetTabs();
  location.replace("/");
}

function Console({ login }: { login: Me }) {
  const { path, search } = useStore(route);
  const dark = useStore(isDark);
  const leaving = useAction();
  const page = PAGES.find(({ id }) => id === (path[0] ?? "editor"));
  useEffect(() => {
    document.title = page ? `${page.title} · Tarn` : "Tarn";
  }, [page]);
  return (
    <>
      <header class="masthead">
        <strong class="row">
          <img src="/assets/icon.svg" alt="" width="20" height="20" />
          Tarn
        </strong>
        <nav class="row grow" aria-label="Pages">
          {PAGES.map(({ id, title, Icon }) => (
            <a key={id} href={link([id])} aria-label={title} aria-current={id === page?.id ? "page" : undefined}>
              <Icon />
              <span>{title}</span>
            </a>
          ))}
        </nav>
        <span class="ellipsis">{login.user}</span>
        {login.is_admin && login.user !== "admin" && <Badge>admin</Badge>}
        <Button
          look="icon"
          icon={dark ? Sun : Moon}
          label={dark ? "Light theme" : "Dark theme"}
          onClick={toggleTheme}
        />
        <Button look="icon" icon={LogOut} label="Log out" onClick={() => leaving.start(logOut)} />
      </header>
      {leaving.error && <Failure error={leaving.error} />}
      <main class="beside">
        <Contained key={page?.id}>
          {page ? <page.Page path={path.slice(1)} search={search} /> : <Empty icon={Compass} title="No such page" />}
        </Contained>
      </main>
    </>
  );
}

/** A page that fails to draw leaves the others within reach. */
function Contained({ children }: { children: ComponentChildren }) {
  const [thrown, retry] = useErrorBoundary(reportError);
  if (!thrown) return <>{children}</>;
  return (
    <div class="pane">
      <Failure error={asError(thrown)}>
        <Button label="Try again" onClick={retry} />
      </Failure>
    </div>
  );
}
