// Short listings. The rows of a query go in the grid instead.

import type { ComponentChildren } from "preact";

export type Field<T> = [title: string, cell: (item: T) => ComponentChildren, look?: "number" | "fill" | "clip"];

interface TableProps<T> {
  label: string;
  items: T[];
  fields: Field<T>[];
  /** Shown in place of a table with no items. */
  none?: string;
  /** With this, the first cell of each row is a button that covers the row. */
  onPick?: (item: T) => void;
  picked?: T;
}

export function Table<T>({ label, items, fields, none, onPick, picked }: TableProps<T>) {
  if (items.length === 0 && none) return <p class="none">{none}</p>;
  const cellOf = (item: T, [title, cell, look]: Field<T>, index: number) => (
    <td key={title} class={look}>
      {onPick && index === 0 ? (
        <button type="button" class="pick" onClick={() => onPick(item)}>
          {cell(item)}
        </button>
      ) : (
        cell(item)
      )}
    </td>
  );
  return (
    <table class="table" aria-label={label}>
      <thead>
        <tr>
          {fields.map(([title, , look]) => (
            <th key={title} class={look}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {items.map((item, row) => (
          <tr key={row} aria-current={item === picked || undefined}>
            {fields.map((field, index) => cellOf(item, field, index))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/** A fact without a value is left out. */
export function Facts({ facts, inline }: { facts: (readonly [string, ComponentChildren])[]; inline?: boolean }) {
  return (
    <dl class={inline ? "figures" : "facts"}>
      {facts
        .filter(([, value]) => value)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

export function Section({ title, children }: { title: string; children: ComponentChildren }) {
  return (
    <section class="section">
      <h2>{title}</h2>
      {children}
    </section>
  );
}
