import "./tokens.css";
import { classHighlighter, highlightCode } from "@lezer/highlight";
import type { ComponentChild } from "preact";
import { useMemo } from "preact/hooks";
import { databricks } from "./dialect";

/** SQL to read, coloured as in the editor. */
export function Sql({ text }: { text: string }) {
  const pieces = useMemo(() => {
    const found: ComponentChild[] = [];
    highlightCode(
      text,
      databricks.language.parser.parse(text),
      classHighlighter,
      (piece, classes) => found.push(classes ? <span class={classes}>{piece}</span> : piece),
      () => found.push("\n"),
    );
    return found;
  }, [text]);
  return <pre class="code">{pieces}</pre>;
}
