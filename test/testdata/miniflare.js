// Bundles an edge worker and serves it over HTTPS: miniflare.js ENTRY PORT [gate.yaml]
import { readFileSync } from "node:fs";
import { build } from "esbuild";
import { Miniflare } from "miniflare";

const [entry, port, policy] = process.argv.slice(2);
const { HUB_URL = "", WORKER_NAME = "", WORKER_KEY = "" } = process.env;
const embed = {
  name: "policy",
  setup(bundler) {
    bundler.onResolve({ filter: /gate\.yaml$/ }, () => ({ path: "gate.yaml", namespace: "policy" }));
    bundler.onLoad({ filter: /./, namespace: "policy" }, () => ({ contents: readFileSync(policy), loader: "text" }));
  },
};
const { outputFiles } = await build({ entryPoints: [entry], bundle: true, format: "esm", write: false, plugins: [embed] });
await new Miniflare({
  modules: true, script: outputFiles[0].text, compatibilityDate: "2025-08-01", cf: false,
  https: true, host: "0.0.0.0", port: Number(port), bindings: { HUB_URL, WORKER_NAME, WORKER_KEY },
}).ready;
console.log("ready");
