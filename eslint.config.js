import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["bin/", "dist/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-shadow": "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property, message: "Build nodes, so that text stays text." })),
      ],
    },
  },
  { files: ["extension/**"], languageOptions: { globals: globals.webextensions } },
  { files: ["test/**"], languageOptions: { globals: globals.node } },
];
