import { defineConfig } from "vite";

export default defineConfig({
  build: { license: { fileName: "assets/licenses.txt" }, reportCompressedSize: false, chunkSizeWarningLimit: 700 },
  // The server refuses a request whose Origin is not its Host, so the proxy must leave both alone.
  server: { proxy: { "/api/": { target: process.env.TARN_URL ?? "http://127.0.0.1:8080", changeOrigin: false } } },
});
