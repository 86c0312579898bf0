// The page is named by the address's fragment: `#/catalog/shop/sales/orders?tab=history`.

import { Store } from "../ui/store";

export interface Route {
  path: string[];
  search: URLSearchParams;
}

function decoded(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

function current(): Route {
  const [path = "", search] = location.hash.slice(1).split("?");
  return { path: path.split("/").filter(Boolean).map(decoded), search: new URLSearchParams(search) };
}

export const route = new Store(current());
addEventListener("hashchange", () => route.set(current()));

export function link(path: readonly string[], search?: Record<string, string>): string {
  return `#/${path.map(encodeURIComponent).join("/")}${search ? `?${new URLSearchParams(search)}` : ""}`;
}

export function go(path: readonly string[], search?: Record<string, string>) {
  location.hash = link(path, search);
}
