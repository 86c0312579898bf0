import type { LucideIcon } from "lucide-preact";
import type { ComponentChildren } from "preact";
import { link } from "../shell/route";

interface Props {
  title: string;
  entries: { path: string[]; name: string; icon: LucideIcon; isCurrent: boolean }[];
  /** Buttons beside the title. */
  children?: ComponentChildren;
}

/** A sidebar of links to the things that a page shows one at a time. */
export function Shelf({ title, entries, children }: Props) {
  return (
    <nav class="sidebar" aria-label={title}>
      <div class="toolbar">
        <h2 class="grow">{title}</h2>
        {children}
      </div>
      <div class="list">
        {entries.map(({ path, name, icon: Icon, isCurrent }) => (
          <a key={link(path)} class="entry" href={link(path)} title={name} aria-current={isCurrent}>
            <Icon />
            <span class="ellipsis">{name}</span>
          </a>
        ))}
      </div>
    </nav>
  );
}
