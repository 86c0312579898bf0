import { Database, FolderClosed, Layers, type LucideIcon, ScanEye, Table2, Waves } from "lucide-preact";
import { sentence } from "../ui/format";

const ICONS: Record<string, LucideIcon> = {
  CATALOG: Database,
  SCHEMA: FolderClosed,
  VIEW: ScanEye,
  MATERIALIZED_VIEW: Layers,
  STREAMING_TABLE: Waves,
};

export const iconOf = (kind = "") => ICONS[kind] ?? Table2;

export const kindText = (kind: string) => sentence(kind) + (kind === "MANAGED" || kind === "EXTERNAL" ? " table" : "");
