// A result's rows. Only the cells in view are in the document, so its size does not matter.

import "./results.css";
import { ArrowDown, ArrowUp } from "lucide-preact";
import { useId, useMemo, useRef, useState } from "preact/hooks";
import type { Cell, Column, Row } from "../api/query";
import { Dialog } from "../ui/Dialog";
import { useSize } from "../ui/size";
import { lines } from "./csv";
import { nextOrder, type Order, sorted } from "./sorting";
import { isNumber } from "./types";

interface Props {
  label: string;
  columns: Column[];
  /** Rows may be added while the grid is on show. */
  rows: Row[];
  rowClass?: (row: Row) => string | undefined;
}

/** Row -1 is the header. */
type Spot = { row: number; column: number };

// results.css has the same heights.
const ROW = 26;
const HEADER = 40;
const SPARE_ROWS = 10;
const SPARE_WIDTH = 240;
const CHARACTER = 7.3;
const PADDING = 24;
const SHOWN_CHARACTERS = 400;

const clamp = (value: number, least: number, most: number) => Math.max(least, Math.min(most, value));
const span = (a: number, b: number) => [Math.min(a, b), Math.max(a, b) + 1] as const;

function fittingWidth(column: Column, index: number, rows: Row[]): number {
  const sample = [...rows.slice(0, 100), ...rows.slice(-100)].map((row) => (row[index] ?? "NULL").length);
  const longest = Math.max(column.name.length + 2, Math.min(16, column.type_text.length), ...sample);
  return clamp(Math.ceil(longest * CHARACTER + PADDING), 64, 420);
}

function moved(event: KeyboardEvent, from: Spot, last: Spot, page: number): Spot | undefined {
  const far = event.ctrlKey || event.metaKey;
  const moves: Record<string, Partial<Spot>> = {
    ArrowUp: { row: far ? 0 : from.row - 1 },
    ArrowDown: { row: far ? last.row : from.row + 1 },
    ArrowLeft: { column: far ? 0 : from.column - 1 },
    ArrowRight: { column: far ? last.column : from.column + 1 },
    PageUp: { row: Math.max(0, from.row - page) },
    PageDown: { row: from.row + page },
    Home: far ? { row: 0, column: 0 } : { column: 0 },
    End: far ? last : { column: last.column },
  };
  if (!moves[event.key]) return undefined;
  const { row, column } = { ...from, ...moves[event.key] };
  return { row: clamp(row, -1, last.row), column: clamp(column, 0, last.column) };
}

export function Grid({ label, columns, rows: given, rowClass }: Props) {
  const box = useRef<HTMLDivElement>(null);
  const id = useId();
  const room = useSize(box);
  const [scroll, setScroll] = useState({ top: 0, left: 0 });
  const [order, setOrder] = useState<Order>();
  const [dragged, setDragged] = useState<Record<number, number>>({});
  const [{ anchor, cursor }, setSelection] = useState({ anchor: { row: 0, column: 0 }, cursor: { row: 0, column: 0 } });
  const [opened, setOpened] = useState<Spot>();

  const rows = useMemo(() => sorted(given, columns, order), [given, given.length, columns, order]);
  const fitting = useMemo(() => columns.map((it, index) => fittingWidth(it, index, given)), [columns, given.length]);
  const gutter = Math.ceil(`${rows.length}`.length * CHARACTER + PADDING);
  let width = gutter;
  const placed = columns.map((column, index) => {
    const left = width;
    width += dragged[index] ?? fitting[index] ?? 0;
    return { column, index, left, right: width, style: { left: `${left}px`, width: `${width - left}px` } };
  });
  const inView = placed.filter(
    ({ left, right }) => right > scroll.left - SPARE_WIDTH && left < scroll.left + room.width + SPARE_WIDTH,
  );
  const first = Math.max(0, Math.floor(scroll.top / ROW) - SPARE_ROWS);
  const last = { row: rows.length - 1, column: columns.length - 1 };
  const [[top, bottom], [start, end]] = [span(anchor.row, cursor.row), span(anchor.column, cursor.column)];

  const select = (spot: Spot, extend: boolean) => setSelection({ anchor: extend ? anchor : spot, cursor: spot });
  const activate = (spot: Spot) => (spot.row < 0 ? setOrder(nextOrder(order, spot.column)) : setOpened(spot));
  const reveal = ({ row, column }: Spot) => {
    const { left = 0, right = 0 } = placed[column] ?? {};
    box.current?.scrollTo(
      Math.min(left - gutter, Math.max(box.current.scrollLeft, right - room.width)),
      Math.min(row * ROW, Math.max(box.current.scrollTop, HEADER + (row + 1) * ROW - room.height)),
    );
  };
  const onKeyDown = (event: KeyboardEvent) => {
    const target = moved(event, cursor, last, Math.floor((room.height - HEADER) / ROW));
    const key = (event.ctrlKey || event.metaKey ? "Mod-" : "") + event.key;
    if (target) {
      select(target, event.shiftKey);
      reveal(target);
    } else if (key === "Enter" && cursor.row <= last.row) activate(cursor);
    else if (key === "Mod-a") setSelection({ anchor: last, cursor: { row: -1, column: 0 } });
    else if (key === "Mod-c") copy(selectedText());
    else return;
    event.preventDefault();
  };
  // The spare cells cover a small move, so most frames of a scroll draw nothing anew.
  const onScroll = ({ scrollTop: top, scrollLeft: left }: HTMLElement) => {
    if (Math.abs(top - scroll.top) > (SPARE_ROWS * ROW) / 2 || Math.abs(left - scroll.left) > SPARE_WIDTH / 2)
      setScroll({ top, left });
  };
  const selectedText = () => {
    const picked = columns.slice(start, end);
    const cells = rows.slice(Math.max(0, top), bottom).map((row) => row.slice(start, end));
    if (top >= 0 && cells.length === 1 && picked.length === 1) return cells[0]?.[0] ?? "";
    const header = top < 0 ? lines([], [picked.map((column) => column.name)], "\t") : [];
    return [...header, ...lines(picked, cells, "\t")].join("\n");
  };
  const cellProps = ({ column, index, style }: (typeof placed)[0], row: number) => {
    const isCursor = cursor.row === row && cursor.column === index;
    return {
      id: isCursor ? id : undefined,
      class: `cell${isNumber(column) ? " number" : ""}${isCursor ? " cursor" : ""}`,
      style,
      "aria-colindex": index + 1,
      "aria-selected": row >= top && row < bottom && index >= start && index < end,
      onMouseDown: (event: MouseEvent) => select({ row, column: index }, event.shiftKey),
      [row < 0 ? "onClick" : "onDblClick"]: () => activate({ row, column: index }),
    };
  };

  return (
    <>
      <div
        ref={box}
        class="grid"
        role="grid"
        tabIndex={0}
        aria-label={label}
        aria-rowcount={rows.length + 1}
        aria-colcount={columns.length}
        aria-activedescendant={id}
        onKeyDown={onKeyDown}
        onScroll={({ currentTarget }) => onScroll(currentTarget)}
      >
        <div class="sheet" style={{ width: `${width}px`, height: `${HEADER + rows.length * ROW}px` }}>
          <div class="header" role="row" aria-rowindex={1}>
            <div class="gutter" style={{ width: `${gutter}px` }} />
            {inView.map((it) => {
              const sort = order?.column === it.index ? (order.descending ? "descending" : "ascending") : undefined;
              return (
                <div key={it.index} role="columnheader" aria-sort={sort} {...cellProps(it, -1)}>
                  <strong title={it.column.name}>
                    {it.column.name}
                    {sort && (sort === "ascending" ? <ArrowUp /> : <ArrowDown />)}
                  </strong>
                  <small title={it.column.type_text}>{it.column.type_text.toLowerCase()}</small>
                  <Handle onDrag={(wanted) => setDragged({ ...dragged, [it.index]: Math.max(48, wanted) })} />
                </div>
              );
            })}
          </div>
          {rows.slice(first, first + Math.ceil(room.height / ROW) + 2 * SPARE_ROWS).map((row, offset) => (
            <div
              key={first + offset}
              class={`line ${rowClass?.(row) ?? ""}`}
              role="row"
              aria-rowindex={first + offset + 2}
              style={{ top: `${HEADER + (first + offset) * ROW}px` }}
            >
              <div class="gutter" aria-hidden="true" style={{ width: `${gutter}px` }}>
                {first + offset + 1}
              </div>
              {inView.map((it) => (
                <div key={it.index} role="gridcell" {...cellProps(it, first + offset)}>
                  {row[it.index]?.slice(0, SHOWN_CHARACTERS) ?? <span class="null">NULL</span>}
                </div>
              ))}
            </div>
          ))}
        </div>
        {rows.length === 0 && <p class="empty">No rows</p>}
      </div>
      {opened && (
        <Value
          name={columns[opened.column]?.name ?? ""}
          cell={rows[opened.row]?.[opened.column] ?? null}
          onClose={() => setOpened(undefined)}
        />
      )}
    </>
  );
}

/** `navigator.clipboard` is missing on plain HTTP, unless the server is on this machine. */
function copy(text: string) {
  const fill = (event: ClipboardEvent) => {
    event.clipboardData?.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  document.execCommand("copy");
  document.removeEventListener("copy", fill);
}

/** The right edge of a column's header. */
function Handle({ onDrag }: { onDrag: (width: number) => void }) {
  return (
    <span
      class="handle"
      aria-hidden="true"
      onClick={(event) => event.stopPropagation()}
      onPointerDown={(event) => event.currentTarget.setPointerCapture(event.pointerId)}
      onPointerMove={({ currentTarget, pointerId, clientX }) => {
        const header = currentTarget.hasPointerCapture(pointerId) && currentTarget.parentElement;
        if (header) onDrag(Math.round(clientX - header.getBoundingClientRect().left));
      }}
    />
  );
}

function Value({ name, cell, onClose }: { name: string; cell: Cell; onClose: () => void }) {
  return (
    <Dialog title={name} wide={(cell?.length ?? 0) > 80} onClose={onClose}>
      <pre class="code value">{cell ?? <span class="null">NULL</span>}</pre>
    </Dialog>
  );
}
