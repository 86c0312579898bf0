import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { call, type Me, me } from "../api/http";
import { Button } from "../ui/controls";
import { useAction } from "../ui/load";
import { Failure } from "../ui/states";

export function Login() {
  const form = useRef<HTMLFormElement>(null);
  const [withToken, setWithToken] = useState(false);
  const { busy, error, start } = useAction();
  useLayoutEffect(() => form.current?.querySelector("input")?.focus(), [withToken]);
  const logIn = (event: SubmitEvent & { currentTarget: HTMLFormElement }) => {
    event.preventDefault();
    const given = { user: "token", ...Object.fromEntries(new FormData(event.currentTarget)) };
    start(async () => me.set(await call<Me>("POST", "/api/console/login", given)));
  };
  return (
    <main class="login">
      <form ref={form} onSubmit={logIn}>
        <h1 class="row">
          <img src="/assets/icon.svg" alt="" width="26" height="26" />
          Log in to Tarn
        </h1>
        {!withToken && (
          <label class="field">
            <span>User</span>
            <input name="user" autocomplete="username" autocapitalize="none" required />
          </label>
        )}
        <label class="field">
          <span>{withToken ? "Token" : "Password"}</span>
          <input name="password" type="password" autocomplete={withToken ? "off" : "current-password"} required />
        </label>
        {error && <Failure error={error} />}
        <Button look="primary" label="Log in" disabled={busy} />
        <Button
          look="quiet"
          label={`Use a ${withToken ? "password" : "token"}`}
          onClick={() => setWithToken(!withToken)}
        />
      </form>
    </main>
  );
}
