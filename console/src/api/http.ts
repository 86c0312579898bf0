// Requests to the server, and the login that they rest on.

import { Store } from "../ui/store";

export interface Me {
  user: string;
  is_admin: boolean;
}

/** `undefined` until the server has been asked, and `null` while nobody is logged in. */
export const me = new Store<Me | null | undefined>(undefined);

export class ServerError extends Error {
  constructor(
    message: string,
    readonly sqlState?: string,
    readonly hint?: string,
    /** Counted from 1, in code points of the SQL that was sent. */
    readonly position?: number,
  ) {
    super(message);
  }
}

export function asError(thrown: unknown): ServerError {
  return thrown instanceof ServerError
    ? thrown
    : new ServerError(thrown instanceof Error ? thrown.message : `${thrown}`);
}

/** `body` is sent as JSON, unless it is a file. */
export async function send(method: string, path: string, body?: object, signal?: AbortSignal): Promise<Response> {
  const content =
    body === undefined || body instanceof Blob
      ? { body }
      : { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  const response = await fetch(path, { method, signal, ...content }).catch((thrown) => {
    throw signal?.aborted ? thrown : new ServerError("The server cannot be reached.", undefined, "Is Tarn running?");
  });
  if (response.ok) return response;
  if (response.status === 401) me.set(null);
  const refusal = await response.json().catch(() => ({}));
  throw new ServerError(refusal.message ?? `The server answered ${response.status}.`, refusal.sql_state, refusal.hint);
}

export async function call<T>(method: string, path: string, body?: object, signal?: AbortSignal): Promise<T> {
  return (await send(method, path, body, signal)).json();
}

export function get<T>(path: string, search: Record<string, string> = {}, signal?: AbortSignal): Promise<T> {
  const query = new URLSearchParams(search).toString();
  return call("GET", query ? `${path}?${query}` : path, undefined, signal);
}

/** Frees something on the server, even as the page closes. The server frees it later anyway, so failure is ignored. */
export function release(path: string) {
  fetch(path, { method: "DELETE", keepalive: true }).catch(() => {});
}
