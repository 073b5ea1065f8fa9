import { getEventListeners } from 'node:events';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { hostListOf } from '../../../src/adapters/pg/config/host-list.js';
import { chooseHost } from '../../../src/adapters/pg/connect/choose-host.js';
import { isPermanent } from '../../../src/adapters/pg/connect/permanent.js';
import { WrongKind } from '../../../src/adapters/pg/connect/server-role.js';
import { ConfigError } from '../../../src/index.js';
import { nextTurn } from '../../../src/runtime/real-timers.js';
import { advance, deferred, watch } from '../../support/fake-server.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const failure = (message, code?) => Object.assign(new Error(message), { code });
const REFUSED = failure('', 'ECONNREFUSED');

/** A deadline reads the sockets once more before it expires. */
async function pass(...stretches) {
  for (const ms of stretches) await advance(ms).then(nextTurn);
}

/** A search whose attempts the test answers. Each fails when it is given up, unless it is `deaf`. */
function search(options, link = {}, { deaf = false } = {}) {
  const [attempts, controller] = [[], new AbortController()];
  const [broken, disconnect] = [vi.fn(), vi.fn(async () => Promise.reject(new Error('gone')))];
  function connect({ host }, { signal, target, broken }) {
    const attempt = { host, target, signal, broken, ...deferred() };
    if (!deaf) signal.addEventListener('abort', () => attempt.reject(signal.reason));
    attempts.push(attempt);
    return attempt.promise;
  }
  const whole = { signal: controller.signal, broken, ...link };
  const outcome = watch(chooseHost(hostListOf(options), whole, { connect, disconnect }));
  const tried = () => attempts.map(({ host }) => host).join('');
  const answer = (index, value) => (
    attempts[index][value instanceof Error ? 'reject' : 'resolve'](value),
    pass(0)
  );
  return { attempts, outcome, controller, broken, disconnect, tried, answer };
}

describe('the search for a host', () => {
  it('goes on at once after a failure, stops at the first that answers, and leaves no timer', async () => {
    const { outcome, tried, answer, attempts, controller } = search({ host: 'a,b,c' });
    await answer(0, REFUSED);
    await answer(1, 'b');
    controller.abort();
    expect([outcome.value, tried(), vi.getTimerCount()]).toEqual(['b', 'ab', 0]);
    expect(attempts[1].signal.aborted).toBe(false);
  });

  it.each([
    [{}, {}, 1000, 10_000],
    [{ connectionTimeoutMillis: 400 }, { connectTimeoutMs: 800 }, 100, 400],
    [{ connectionTimeoutMillis: 800 }, { connectTimeoutMs: 400 }, 100, 400],
    [{}, { connectTimeoutMs: 20_000 }, 1000, 20_000],
  ])(
    'with %o and %o gives a host a start of %i ms, and %i in all',
    async (options, link, startMs, limitMs) => {
      const { outcome, tried, attempts } = search({ host: 'a,b', ...options }, link);
      await pass(startMs - 1);
      expect(tried()).toBe('a');
      await pass(1, limitMs - startMs - 1);
      expect([tried(), attempts[0].signal.aborted]).toEqual(['ab', false]);
      await pass(1, startMs);
      const line = `No answer came within ${limitMs} ms.`;
      expect(outcome.error.message).toBe(`No host gave a connection.\n  a:5432: ${line}\n  b:5432: ${line}`);
      expect([tried(), vi.getTimerCount()]).toEqual(['ab', 0]);
    },
  );

  it('sets no limit on a single host, and passes on its own error', async () => {
    const { outcome, answer } = search({ host: 'a', target_session_attrs: 'primary' });
    await pass(60_000);
    await answer(0, REFUSED);
    expect(outcome.error).toBe(REFUSED);
  });

  it('says what was wanted and what each host said', async () => {
    const { outcome, answer } = search({ host: 'a,b', target_session_attrs: 'primary' });
    const standby = new WrongKind('The server is a standby');
    await answer(0, standby);
    await answer(1, REFUSED);
    expect(outcome.error.message).toBe(
      'No host gave a connection with target_session_attrs=primary.\n' +
        '  a:5432: The server is a standby\n  b:5432: ECONNREFUSED',
    );
    expect(outcome.error.cause.errors).toEqual([standby, REFUSED]);
  });

  it('gives up the slower hosts, closes one that answers anyway, and reports the loss of the chosen alone', async () => {
    const { outcome, answer, attempts, disconnect, broken, tried } = search(
      { host: 'a,b,c' },
      {},
      { deaf: true },
    );
    await pass(1000, 1000);
    attempts[1].broken('early');
    await answer(1, 'b');
    expect(attempts.map(({ signal }) => signal.aborted)).toEqual([true, false, true]);
    await answer(0, 'a');
    await answer(2, REFUSED);
    for (const attempt of attempts) attempt.broken(attempt.host);
    expect([outcome.value, disconnect.mock.calls, broken.mock.calls]).toEqual(['b', [['a']], [['b']]]);
    expect([tried(), vi.getTimerCount()]).toEqual(['abc', 0]);
  });

  it('asks a standby again while another host hangs, as it may have been promoted', async () => {
    const { outcome, answer, tried } = search({ host: 'a,b', target_session_attrs: 'primary' });
    await answer(0, new WrongKind('standby'));
    await pass(999);
    expect(tried()).toBe('ab');
    await pass(1, 1000, 1000);
    expect(tried()).toBe('aba');
    await answer(2, 'promoted');
    expect(outcome.value).toBe('promoted');
  });

  it('asks no host again before each has had its turn, nor while only second tries hang', async () => {
    const { outcome, answer, tried } = search({ host: 'a,b,c' });
    await answer(0, REFUSED);
    await pass(1000);
    await answer(2, REFUSED);
    expect(tried()).toBe('abc');
    await pass(1000);
    await answer(1, REFUSED);
    await answer(4, REFUSED);
    await pass(1000, 1000);
    expect([tried(), outcome.state]).toEqual(['abcac', 'pending']);
    await answer(3, REFUSED);
    expect(outcome.error.name).toBe('ConnectionNotEstablishedError');
  });

  it('does not ask a host again that has used up its time', async () => {
    const { tried, attempts } = search({ host: 'a,b' }, { connectTimeoutMs: 10_000 }, { deaf: true });
    await pass(1000, 9000);
    attempts[0].reject(attempts[0].signal.reason);
    await pass(0, 1000, 1000);
    expect(tried()).toBe('ab');
  });

  it('with prefer-standby takes any host that was not one, once all have been asked', async () => {
    const { attempts, answer, outcome } = search({ host: 'a,b,c', target_session_attrs: 'prefer-standby' });
    for (const [index, value] of [REFUSED, new WrongKind('primary'), REFUSED, 'b'].entries())
      await answer(index, value);
    expect(attempts.map(({ host, target }) => `${host} ${target}`).slice(2)).toEqual([
      'c prefer-standby',
      'b any',
    ]);
    expect(outcome.value).toBe('b');
  });

  it('with prefer-standby settles for a host once, however often it is found not to be one', async () => {
    const { attempts, answer } = search({ host: 'a,b', target_session_attrs: 'prefer-standby' });
    await answer(0, new WrongKind('primary'));
    await pass(1000, 1000);
    await answer(3, new WrongKind('primary'));
    expect(attempts.map(({ host, target }) => `${host} ${target}`).slice(2)).toEqual([
      'a any',
      'a prefer-standby',
    ]);
  });

  it.each([
    ['a connection', ['a']],
    ['none', [REFUSED, REFUSED]],
  ])("leaves no listener on the pool's signal when it ends with %s", async (_, answers) => {
    const { answer, controller } = search({ host: 'a,b' });
    for (const [index, value] of answers.entries()) await answer(index, value);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  it('says what a single host is, if it is not of the kind asked for', async () => {
    const { outcome, answer } = search({ host: 'a', target_session_attrs: 'primary' });
    await answer(0, new WrongKind('The server is a standby'));
    expect(outcome.error.message).toBe(
      'No host gave a connection with target_session_attrs=primary.\n  a:5432: The server is a standby',
    );
  });

  it('ends at a refused login, and gives up the others', async () => {
    const { outcome, answer, attempts, tried } = search({ host: 'a,b,c' });
    const wrongPassword = failure('no', '28P01');
    await pass(1000);
    await answer(1, wrongPassword);
    expect([outcome.error, attempts[0].signal.aborted]).toEqual([wrongPassword, true]);
    expect([tried(), vi.getTimerCount()]).toEqual(['ab', 0]);
  });

  it('ends when the pool gives up, and does not begin if it has', async () => {
    const { outcome, controller, attempts, tried } = search({ host: 'a,b' });
    controller.abort('enough');
    const late = search({ host: 'a,b' }, { signal: controller.signal });
    await pass(0);
    expect([outcome.error, attempts[0].signal.reason, late.outcome.error]).toEqual(Array(3).fill('enough'));
    expect([tried(), late.tried(), vi.getTimerCount()]).toEqual(['a', '', 0]);
  });
});

it('a connect error is permanent if it is about the login, the settings or a certificate', () => {
  const codes = `28000 28P01 3D000 42501 42704 22023 0A000 CERT_HAS_EXPIRED CERT_REVOKED DEPTH_ZERO_SELF_SIGNED_CERT
    ERR_TLS_CERT_ALTNAME_INVALID SELF_SIGNED_CERT_IN_CHAIN UNABLE_TO_GET_ISSUER_CERT_LOCALLY UNABLE_TO_VERIFY_LEAF_SIGNATURE`;
  const messages = [
    'SASL: no password',
    'Password must be a string',
    'no such user',
    'SCRAM authentication failed',
  ];
  const permanent = [
    ...codes.split(/\s+/).map((code) => failure('no', code)),
    ...messages.map((message) => failure(message)),
    new ConfigError('no'),
  ];
  const passing = [undefined, REFUSED, failure('starting up', '57P03'), failure('too many clients', '53300')];
  passing.push(...messages.slice(0, 3).map((message) => failure(`The proxy has logged "${message}"`)));
  expect([permanent.filter((each) => !isPermanent(each)), passing.filter(isPermanent)]).toEqual([[], []]);
});
