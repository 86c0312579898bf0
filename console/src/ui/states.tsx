// What stands in for content that is on its way, missing or refused.

import { CircleAlert, Info, Lock, type LucideIcon } from "lucide-preact";
import type { ComponentChildren } from "preact";
import type { ServerError } from "../api/http";
import { isRefusal } from "../api/query";
import { Button } from "./controls";
import type { Load } from "./load";

export function Empty({
  icon: Icon,
  title,
  children,
}: {
  icon: LucideIcon;
  title: string;
  children?: ComponentChildren;
}) {
  return (
    <div class="empty">
      <Icon />
      <strong>{title}</strong>
      {children}
    </div>
  );
}

export function Spinner({ label = "Loading" }: { label?: string }) {
  return (
    <div class="empty waiting" role="status">
      <span class="spinner" />
      <p>{label}…</p>
    </div>
  );
}

export function Failure({ error, children }: { error: ServerError; children?: ComponentChildren }) {
  return (
    <div class="message bad" role="alert">
      {isRefusal(error) ? <Lock /> : <CircleAlert />}
      <div class="grow">
        <p>{error.message}</p>
        {error.hint && <p class="muted">{error.hint}</p>}
      </div>
      {error.sqlState && <code class="muted">{error.sqlState}</code>}
      {children}
    </div>
  );
}

export function Notice({ children }: { children: ComponentChildren }) {
  return (
    <div class="message">
      <Info />
      <p class="grow">{children}</p>
    </div>
  );
}

export function Loaded<T>({
  load,
  children,
}: {
  load: Load<T | undefined>;
  children: (value: T) => ComponentChildren;
}) {
  if (load.error) {
    return (
      <Failure error={load.error}>{!load.error.sqlState && <Button label="Try again" onClick={load.reload} />}</Failure>
    );
  }
  return load.value === undefined ? <Spinner /> : children(load.value);
}
