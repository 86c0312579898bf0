import { Store } from "../ui/store";
import { recall, remember } from "./storage";

const system = matchMedia("(prefers-color-scheme: dark)");

export const isDark = new Store(false);

function show(dark: boolean) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  isDark.set(dark);
}

/** Going back to the system's theme forgets the choice, so the console follows the system again. */
export function toggleTheme() {
  show(!isDark.value);
  remember("dark", isDark.value === system.matches ? undefined : isDark.value);
}

const showChosen = () => show(Boolean(recall("dark") ?? system.matches));
system.addEventListener("change", showChosen);
showChosen();
