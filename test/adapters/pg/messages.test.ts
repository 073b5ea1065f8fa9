import { createRequire } from 'node:module';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Messages } from '../../../src/adapters/pg/requests/messages.js';

const { serialize } = createRequire(createRequire(import.meta.url).resolve('pg'))('pg-protocol');

const text = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary', maxLength: 60, size: 'max' }),
  fc.tuple(fc.constantFrom('a', 'é', '€'), fc.nat(20_000)).map(([letter, count]) => letter.repeat(count)),
);
const name = fc.constantFrom('', 'a', 'größe');
const value = fc.oneof(text, fc.constant(null), fc.uint8Array().map(Buffer.from));
const request = fc.record({
  name,
  text,
  values: fc.array(value),
  types: fc.array(fc.nat()),
  binary: fc.boolean(),
});

it("lays out the bytes that pg's own writer does, and never writes over those that it has given", () => {
  const messages = new Messages();
  const property = fc.property(fc.array(fc.array(request, { minLength: 1, maxLength: 3 })), (writes) => {
    const given = writes.map((requests) => {
      for (const { name, text, values, types, binary } of requests) {
        messages.closeStatement(name);
        messages.parse(name, text, types);
        messages.describeStatement(name);
        messages.bind(name, values, binary);
        messages.describePortal();
        messages.execute();
        messages.sync();
        messages.query(text);
      }
      return messages.take();
    });
    const asPg = ({ name, text, values, types, binary }) => [
      serialize.close({ type: 'S', name }),
      serialize.parse({ name, text, types }),
      serialize.describe({ type: 'S', name }),
      serialize.bind({ statement: name, values, binary }),
      serialize.describe({ type: 'P' }),
      serialize.execute(),
      serialize.sync(),
      serialize.query(text),
    ];
    writes.forEach((requests, index) =>
      expect(given[index].equals(Buffer.concat(requests.flatMap(asPg)))).toBe(true),
    );
    expect(messages.take()).toBeUndefined();
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

const SLAB_BYTES = 16_384;
const queryOf = (messages, text) => (messages.query(text), messages.take());

it('writes the characters on both sides of the end of ASCII', () => {
  for (const text of ['a\x7f', 'a\x80', 'a\xff'])
    expect(queryOf(new Messages(), text)).toEqual(serialize.query(text));
});

it('keeps a text whole wherever its buffer ends', () => {
  const text = '€'.repeat(20);
  for (let left = 0; left < 80; left++) {
    const messages = new Messages();
    queryOf(messages, 'x'.repeat(SLAB_BYTES - 6 - left));
    expect(queryOf(messages, text)).toEqual(serialize.query(text));
  }
});

it('fills one buffer with small requests before it takes another of the same size', () => {
  const messages = new Messages();
  const buffers = new Set(Array.from({ length: 3000 }, () => queryOf(messages, 'select 100').buffer));
  expect([...buffers].map(({ byteLength }) => byteLength)).toEqual(Array(3).fill(SLAB_BYTES));
});

it('takes little more room than a large request needs, and does not keep it', () => {
  const messages = new Messages();
  for (const length of [20_000, 1e6]) {
    expect(queryOf(messages, 'x'.repeat(length)).buffer.byteLength).toBeLessThan(1.1 * length);
    expect(queryOf(messages, '').buffer.byteLength).toBe(SLAB_BYTES);
  }
});
