// What a component fetches: for itself alone, or shared with the rest of the console.

import { useEffect, useRef, useState } from "preact/hooks";
import { asError, type ServerError } from "../api/http";
import { Store, useStore } from "./store";

/** With neither a value nor an error, it is still loading. */
export interface Load<T> {
  value?: T;
  error?: ServerError;
  reload: () => void;
}

/**
 * Fetches again when `inputs` change, and cancels what is no longer wanted. A reload keeps the old value on show
 * meanwhile; new inputs never do.
 */
export function useLoad<T>(fetchValue: (signal: AbortSignal) => Promise<T>, inputs: unknown[]): Load<T> {
  const key = JSON.stringify(inputs);
  const [attempt, setAttempt] = useState(0);
  const [state, setState] = useState<{ key: string; value?: T; error?: ServerError }>();
  useEffect(() => {
    const control = new AbortController();
    fetchValue(control.signal).then(
      (value) => control.signal.aborted || setState({ key, value }),
      (thrown) => control.signal.aborted || setState({ key, error: asError(thrown) }),
    );
    return () => control.abort();
  }, [key, attempt]);
  return { ...(state?.key === key && state), reload: () => setAttempt((count) => count + 1) };
}

export class Shared<T> extends Store<{ value?: T; error?: ServerError }> {
  private latest?: Promise<unknown>;

  constructor(private fetchValue: () => Promise<T>) {
    super({});
  }

  async reload() {
    const request = this.fetchValue().then(
      (value) => ({ value }),
      (thrown) => ({ error: asError(thrown) }),
    );
    this.latest = request;
    const state = await request;
    if (this.latest === request) this.set(state);
  }

  async get(): Promise<T | undefined> {
    await (this.latest && !this.value.error ? this.latest : this.reload());
    return this.value.value;
  }
}

export function useShared<T>(shared: Shared<T>): Load<T> {
  useEffect(() => void shared.get(), [shared]);
  return { ...useStore(shared), reload: () => shared.reload() };
}

/** Something that a click starts, and that may fail. */
export function useAction() {
  const [state, setState] = useState<{ busy?: boolean; error?: ServerError }>({});
  const start = (action: () => Promise<unknown>) => {
    setState({ busy: true });
    action().then(
      () => setState({}),
      (thrown) => setState({ error: asError(thrown) }),
    );
  };
  return { ...state, start };
}

/** Reloads `ms` after each answer, while the page is in view. Without `ms` it does nothing. */
export function usePolling({ value, reload }: Load<unknown>, ms?: number) {
  useEffect(() => {
    if (ms === undefined || value === undefined) return;
    const timer = setInterval(() => {
      if (document.hidden) return;
      // One request at a time: a slow answer must not be canceled by the next poll.
      clearInterval(timer);
      reload();
    }, ms);
    return () => clearInterval(timer);
  }, [value, ms]);
}

/** Reloads when `signal` changes, and keeps the old value on show meanwhile. */
export function useReloadOn({ reload }: Load<unknown>, signal: unknown) {
  const seen = useRef(signal);
  useEffect(() => {
    if (seen.current !== signal) reload();
    seen.current = signal;
  }, [signal]);
}
