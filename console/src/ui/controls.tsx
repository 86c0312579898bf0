import { type LucideIcon, Search } from "lucide-preact";
import type { ComponentChildren } from "preact";
import { sentence } from "./format";

interface ButtonProps {
  label: string;
  icon?: LucideIcon;
  /** An `icon` button shows its label only as a tooltip. */
  look?: "primary" | "danger" | "quiet" | "icon";
  title?: string;
  disabled?: boolean;
  /** Without it, the button submits its form. */
  onClick?: () => void;
}

export function Button({ label, icon: Icon, look, title, disabled, onClick }: ButtonProps) {
  const isBare = look === "icon";
  return (
    <button
      type={onClick ? "button" : "submit"}
      class={`button ${look ?? ""}`}
      aria-label={isBare ? label : undefined}
      title={title ?? (isBare ? label : undefined)}
      disabled={disabled}
      onClick={onClick}
    >
      {Icon && <Icon />}
      {!isBare && label}
    </button>
  );
}

interface SelectProps {
  label: string;
  value: string;
  /** Each is a value, or a value and its text. */
  options: readonly (string | readonly [string, string])[];
  onChange: (value: string) => void;
}

export function Select({ label, value, options, onChange }: SelectProps) {
  const pairs = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return (
    <label class="field">
      <span>{label}</span>
      <select aria-label={label} value={value} onChange={(event) => onChange(event.currentTarget.value)}>
        {pairs.map(([option, text]) => (
          <option key={option} value={option}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
}

interface InputProps<T> {
  label: string;
  value: T;
  onChange: (value: T) => void;
}

export function TextField({ label, value, onChange }: InputProps<string>) {
  return (
    <label class="field">
      <span>{label}</span>
      <input required value={value} spellcheck={false} onInput={(event) => onChange(event.currentTarget.value)} />
    </label>
  );
}

export function Checkbox({ label, value, onChange }: InputProps<boolean>) {
  return (
    <label class="check">
      <input type="checkbox" checked={value} onChange={(event) => onChange(event.currentTarget.checked)} />
      {label}
    </label>
  );
}

export function Filter({ label, value, onChange }: InputProps<string>) {
  return (
    <label class="filter">
      <Search />
      <input
        type="search"
        aria-label={label}
        placeholder={label}
        value={value}
        onInput={(event) => onChange(event.currentTarget.value)}
      />
    </label>
  );
}

interface TabsProps<T> extends InputProps<T> {
  tabs: readonly (readonly [T, string])[];
}

/** The strip is one stop for the Tab key, and the arrow keys move within it. */
export function Tabs<T extends string>({ label, value, tabs, onChange }: TabsProps<T>) {
  return (
    <div class="tabs" role="tablist" aria-label={label} onKeyDown={moveAmongTabs}>
      {tabs.map(([tab, text]) => (
        <button
          key={tab}
          type="button"
          role="tab"
          aria-selected={tab === value}
          tabIndex={tab === value ? 0 : -1}
          onClick={() => onChange(tab)}
        >
          {text}
        </button>
      ))}
    </div>
  );
}

export function moveAmongTabs(event: KeyboardEvent & { currentTarget: HTMLElement }) {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!step) return;
  const tabs = [...event.currentTarget.querySelectorAll<HTMLElement>("[role=tab]")];
  const next = tabs.at((tabs.indexOf(event.target as HTMLElement) + step) % tabs.length);
  next?.focus();
  next?.click();
}

export type Tone = "good" | "bad" | "warn" | "accent";

export function Badge({ tone, children }: { tone?: Tone; children: ComponentChildren }) {
  return <span class={`badge ${tone ?? ""}`}>{children}</span>;
}

const TONES: Record<string, Tone> = {
  FINISHED: "good",
  COMPLETED: "good",
  SUCCEEDED: "good",
  FAILED: "bad",
  TIMED_OUT: "bad",
  CANCELLED: "warn",
  CANCELED: "warn",
  SKIPPED: "warn",
  RUNNING: "accent",
};

export const toneOf = (status = "") => TONES[status];

/** The state of a statement, a pipeline, a job or one of their parts. */
export function Status({ status }: { status: string }) {
  return <span class={`status ${TONES[status] ?? ""}`}>{sentence(status)}</span>;
}

/** `share` is from 0 to 1. */
export function Meter({ share, tone }: { share: number; tone?: Tone }) {
  return (
    <span class={`meter ${tone ?? ""}`}>
      <span style={{ width: `${100 * (share || 0)}%` }} />
    </span>
  );
}
