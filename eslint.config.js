import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const FLOORS =
  'machines sql views diagnosis runtime scopes feed pool rails adapters integrations inspect'.split(' ');

/** Every floor may use these files of the runtime: types, errors, the checks of options, signals and the clock. */
const runtimeBut = (file = 'adapter') =>
  `/runtime/(?!(abort|adapter|checks|config|copies|environment|errors|option-names|real-timers|reports|${file})\\.js$)`;
const insidesBut = (file) => `${runtimeBut(file)}|/scopes/|/feed/|/views/(?!index\\.js$)`;
const INSIDES = insidesBut();

/** What a floor may not import, beside the floors after it. */
const BARRED = {
  machines: '^node:',
  sql: '/machines/|^node:',
  views: '/machines/',
  diagnosis: '/machines/|/views/',
  scopes: runtimeBut('lender'),
  feed: `${runtimeBut('watch')}|/scopes/`,
  rails: INSIDES,
  adapters: `${insidesBut('once|interpreter/\\w+')}|/pool/`,
  integrations: INSIDES,
  inspect: INSIDES,
};

const floors = FLOORS.map((floor, index) => {
  const barred = [...FLOORS.slice(index + 1).map((later) => `\\.\\./${later}/`), BARRED[floor] ?? []].flat();
  // The runtime has a folder named pool of its own.
  const regex = barred.join('|').replace(floor === 'runtime' ? '\\.\\./pool/' : '^$', '\\.\\./\\.\\./pool/');
  const patterns = [
    { regex, message: `src/${floor} may not import that: see docs/internals/architecture.md.` },
  ];
  return { files: [`src/${floor}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
});

export default defineConfig(
  { ignores: ['dist', 'coverage', 'docs/api'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { rules: { 'no-undef': 'off' } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // A driver's error and a signal's reason are passed on as they are, whatever their type.
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
    },
  },
  floors,
);
