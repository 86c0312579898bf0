// The browser's storage may be full or turned off. The console then works without it.

export function recall(key: string): unknown {
  try {
    return JSON.parse(localStorage.getItem(`tarn.${key}`) ?? "null");
  } catch {
    return null;
  }
}

export function remember(key: string, value: unknown) {
  try {
    if (value === undefined) localStorage.removeItem(`tarn.${key}`);
    else localStorage.setItem(`tarn.${key}`, JSON.stringify(value));
  } catch (thrown) {
    console.warn("The browser would not store", key, thrown);
  }
}
