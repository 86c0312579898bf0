import type { ComponentChildren } from "preact";
import { useId, useLayoutEffect, useRef } from "preact/hooks";
import { Button } from "./controls";
import { useAction } from "./load";
import { Failure } from "./states";

interface Props {
  title: string;
  wide?: boolean;
  /** The main button. The dialog closes when its action succeeds, and shows the error when it fails. */
  submit?: { label: string; danger?: boolean; disabled?: boolean; action: () => Promise<unknown> };
  onClose: () => void;
  children: ComponentChildren;
}

export function Dialog({ title, wide, submit, onClose, children }: Props) {
  const dialog = useRef<HTMLDialogElement>(null);
  const heading = useId();
  const { busy, error, start } = useAction();
  // Closing the element, rather than just removing it, gives the focus back to where it was.
  const close = () => dialog.current?.close();
  useLayoutEffect(() => {
    dialog.current?.showModal();
    dialog.current?.querySelector("input")?.select();
  }, []);
  const onSubmit = (event: Event) => {
    event.preventDefault();
    if (submit) start(() => submit.action().then(close));
  };
  return (
    <dialog ref={dialog} class={wide ? "wide" : undefined} aria-labelledby={heading} onClose={onClose}>
      <form onSubmit={onSubmit}>
        <h2 id={heading}>{title}</h2>
        {children}
        {error && <Failure error={error} />}
        <footer>
          <Button label={submit ? "Cancel" : "Close"} onClick={close} />
          {submit && (
            <Button
              label={submit.label}
              look={submit.danger ? "danger" : "primary"}
              disabled={busy || submit.disabled}
            />
          )}
        </footer>
      </form>
    </dialog>
  );
}
