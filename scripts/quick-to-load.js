// Makes the CommonJS cheaper to load. Parsing is most of a cold start, so what can wait is loaded at its first use.

/**
 * What a drop-in's queries and borrows never run. Nothing that meets or explains a fault is here: by then the process
 * may be unable to open a file.
 */
const FOR_LATER = [
  /^scopes\/(?!(scope|borrow|settings|thenables|owner)\.)/,
  /^machines\/(transaction|borrowed-transaction)\./,
  /^feed\//,
  /^rails\/(?!(values|sources)\.)/,
  /^pool\/(settings|work-under-way)\./,
  /^integrations\/drop-in\/(router\.|compat\/)/,
  /^adapters\/shared\/(sql-transactions|config\/(find-entry|tls))\./,
  /^sql\/(writes|pragmas)\./,
];

export const isForLater = (file) => FOR_LATER.some((pattern) => pattern.test(file));

/** Of Node's own modules. Each takes time, and is for a connect at the earliest. */
const SLOW_TO_LOAD = ['net', 'tls', 'fs/promises', 'os'];

const CORE = 'require_leasehold_core';

function replaced(code, pattern, replacement) {
  const result = code.replace(pattern, replacement);
  if (result === code) throw new Error(`The bundler's output has changed, and no longer has ${pattern}.`);
  return result;
}

/** Has each use of a required module call `load` instead. */
function loadedOnUse(code, name, load) {
  return code
    .replace(new RegExp(`^(const|let) ${name} = require\\(.*\\n`, 'm'), '')
    .replaceAll(`${name}.`, `(${load}).`);
}

function finishCore(code) {
  // No export changes, so none needs a getter.
  const getters = /Object\.defineProperty\(exports, "([\w$]+)", \{[^}]*return ([\w$]+);\s*\}\s*\}\);/g;
  return `${replaced(code, getters, 'exports.$1 = $2;')}
var later;
function loadLater() { return later ??= require("./leasehold-later.cjs")(exports, {}); }
exports.loadLater = loadLater;
`;
}

/** It is handed the core, where a `require` could give another copy, as it does after `jest.resetModules()`. */
function finishLater(code) {
  const body = replaced(code, new RegExp(`^const ${CORE} = require\\(.*\\n`, 'm'), '');
  return `module.exports = (function (${CORE}, exports) { ${body}\nreturn exports; });\n`;
}

/** The bundler insists on a file for its helpers, and each file costs time to find and to read. */
function moveHelpersIntoCore(files) {
  const HELPERS = 'rolldown-runtime.cjs';
  const helpers = `((exports) => {${files[HELPERS].code}\nreturn exports;})(exports)`;
  const sources = { 'leasehold-core.cjs': helpers, 'leasehold-later.cjs': CORE };
  delete files[HELPERS];
  for (const [name, file] of Object.entries(files)) {
    if (!file.imports?.includes(HELPERS)) continue;
    const source = sources[name] ?? 'require("./leasehold-core.cjs")';
    file.code = replaced(file.code, `require("./${HELPERS}")`, () => source);
  }
}

export const quickToLoad = {
  name: 'quick-to-load',
  renderChunk(code, { name }) {
    // Node decodes a file faster if it is all ASCII.
    code = code.replace(/[^\0-\x7f]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
    for (const each of SLOW_TO_LOAD)
      code = loadedOnUse(code, `node_${each.replace('/', '_')}`, `require("node:${each}")`);
    // Only an inspector needs XState and its machines.
    if (name === 'leasehold-later')
      return finishLater(loadedOnUse(code, 'require_machines', 'require("./machines.cjs")'));
    if (name === 'leasehold-core')
      return finishCore(loadedOnUse(code, 'require_leasehold_later', 'loadLater()'));
    return loadedOnUse(code, 'require_leasehold_later', `${CORE}.loadLater()`);
  },
  generateBundle: (_, files) => moveHelpersIntoCore(files),
};
