import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** Imports point one way: inspect and integrations → adapters → runtime → machines. */
const layer = (folder, regex) => ({
  files: [`src/${folder}/**`],
  rules: {
    'no-restricted-imports': ['error', { patterns: [{ regex, message: 'This layer may not import that.' }] }],
  },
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
  layer('machines', '^(\\.\\./|node:)'),
  layer('runtime', '/(adapters|integrations|inspect)/'),
  layer('adapters', '/(integrations|inspect)/'),
);
