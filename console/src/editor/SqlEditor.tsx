// CodeMirror, showing one tab's text.

import {
  acceptCompletion,
  autocompletion,
  closeBrackets,
  closeBracketsKeymap,
  closeCompletion,
  currentCompletions,
  ifNotIn,
  moveCompletionSelection,
  selectedCompletion,
} from "@codemirror/autocomplete";
import { defaultKeymap, history, historyKeymap } from "@codemirror/commands";
import { keywordCompletionSource } from "@codemirror/lang-sql";
import { bracketMatching, syntaxHighlighting } from "@codemirror/language";
import { type Diagnostic, setDiagnostics } from "@codemirror/lint";
import { highlightSelectionMatches, searchKeymap } from "@codemirror/search";
import { EditorState, type Extension } from "@codemirror/state";
import {
  drawSelection,
  EditorView,
  highlightActiveLineGutter,
  keymap,
  lineNumbers,
  placeholder,
} from "@codemirror/view";
import { classHighlighter } from "@lezer/highlight";
import type { RefObject } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { databricks } from "../sql/dialect";
import { complete, statementAt } from "./completion";
import { errorOffset, runTab } from "./run";
import { type Tab, tabs, updateTab } from "./tabs";

/** Each tab keeps its selection and its undo history while another is on show. */
const states = new Map<string, EditorState>();
tabs.subscribe(() => {
  for (const key of states.keys()) if (!tabOf(key)) states.delete(key);
});

const tabOf = (key: string) => tabs.value.all.find((tab) => tab.key === key);

/** Runs the selection, or without one all the text, or the statement at the cursor. */
export function runFrom(view: EditorView, key: string, otherwise: "all" | "statement" = "all"): boolean {
  closeCompletion(view);
  const { state } = view;
  const [tab, selected, all] = [tabOf(key), state.selection.main, { from: 0, to: state.doc.length }];
  const { from, to } = !selected.empty ? selected : otherwise === "all" ? all : statementAt(state, selected.head);
  if (tab) runTab(tab, { text: state.doc.toString(), from, to });
  return true;
}

/** Left to type over coloured text, Chromium tries to keep its colour in an inline style, which the content policy forbids. */
function typeOverSelection({ inputType, data: text }: InputEvent, view: EditorView): boolean {
  const { from, to, empty } = view.state.selection.main;
  if (empty || inputType !== "insertText" || !text) return false;
  const typed = () =>
    view.state.update(view.state.replaceSelection(text), { userEvent: "input.type", scrollIntoView: true });
  // One of these puts brackets around the selection.
  if (!view.state.facet(EditorView.inputHandler).some((handle) => handle(view, from, to, text, typed)))
    view.dispatch(typed());
  return true;
}

function takeCompletion(view: EditorView): boolean {
  if (currentCompletions(view.state).length > 0 && !selectedCompletion(view.state)) moveCompletionSelection(true)(view);
  return acceptCompletion(view);
}

function extensions(key: string): Extension {
  const keywords = keywordCompletionSource(databricks, true, (label) => ({ label, boost: -1 }));
  const names = ifNotIn(["String", "LineComment", "BlockComment"], (context) => complete(context, tabOf(key) ?? {}));
  return [
    EditorView.cspNonce.of(document.querySelector<HTMLElement>("meta[name=csp-nonce]")?.nonce ?? ""),
    EditorView.contentAttributes.of({ "aria-label": "SQL" }),
    EditorState.allowMultipleSelections.of(true),
    EditorView.domEventHandlers({ beforeinput: typeOverSelection }),
    EditorView.lineWrapping,
    databricks.language,
    syntaxHighlighting(classHighlighter),
    lineNumbers(),
    highlightActiveLineGutter(),
    history(),
    drawSelection(),
    bracketMatching(),
    closeBrackets(),
    highlightSelectionMatches(),
    placeholder("Write SQL here"),
    // Nothing is selected at first, so that Enter after a word starts a line and does not replace the word.
    autocompletion({ override: [names, keywords], icons: false, selectOnOpen: false }),
    // Tab takes a completion and otherwise leaves the editor, so the keyboard is never trapped in it.
    keymap.of([
      { key: "Mod-Enter", run: (view) => runFrom(view, key), shift: (view) => runFrom(view, key, "statement") },
      { key: "Tab", run: takeCompletion },
      ...closeBracketsKeymap,
      ...defaultKeymap,
      ...searchKeymap,
      ...historyKeymap,
    ]),
    EditorView.updateListener.of(({ state, docChanged }) => {
      states.set(key, state);
      if (docChanged) updateTab(key, { sql: state.doc.toString() });
    }),
  ];
}

function diagnostic(state: EditorState, offset: number, message: string): Diagnostic {
  // An error at the very end of the text marks its last character.
  const from = Math.max(0, Math.min(offset, state.doc.toString().trimEnd().length - 1));
  const [token = ""] = /^(?:(?:`[^`]*`|[\p{L}\p{N}_.])+|.)/u.exec(state.sliceDoc(from, from + 300)) ?? [];
  return { from, to: from + token.length, severity: "error", message };
}

export function SqlEditor({ tab, view }: { tab: Tab; view: RefObject<EditorView | null> }) {
  const parent = useRef<HTMLDivElement>(null);
  useLayoutEffect(() => {
    const state = states.get(tab.key) ?? EditorState.create({ doc: tab.sql, extensions: extensions(tab.key) });
    const made = new EditorView({ state, parent: parent.current ?? undefined });
    view.current = made;
    // Someone who is moving along the tabs with the arrow keys keeps the focus.
    if (!document.activeElement?.matches("[role=tab]:focus-visible")) made.focus();
    return () => made.destroy();
  }, [tab.key]);

  const offset = errorOffset(tab);
  useLayoutEffect(() => {
    const { current } = view;
    if (!current) return;
    const marks = offset === undefined ? [] : [diagnostic(current.state, offset, tab.run?.error?.message ?? "")];
    current.dispatch(setDiagnostics(current.state, marks), {
      effects: marks.map(({ from }) => EditorView.scrollIntoView(from)),
    });
  }, [offset, tab.run?.error]);

  return <div class="sql-editor" ref={parent} />;
}
