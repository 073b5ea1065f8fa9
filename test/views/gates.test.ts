import { AsyncLocalStorage } from 'node:async_hooks';
import { PassThrough } from 'node:stream';
import { describe, expect, it, vi } from 'vitest';
import { behindView, Views } from '../../src/views/index.js';
import { Driver, Ended, ended, Statement } from './driver.js';

const SHUT = new Error('It is not your turn.');
const calledBack = (call) => new Promise((resolve) => call(resolve));

/** Holds calls up until the test lets them go, or fails them. */
function delay(refusal?) {
  const waits = [];
  return {
    waits,
    wait: (proceed, fail, facts) => void waits.push({ proceed, fail, facts }),
    refusal: () => refusal,
  };
}

function behind(gate, driver = new Driver(), rules?, writes?) {
  const views = new Views(driver, rules, {}, gate, writes);
  return { driver, views, view: views.view, end: () => views.close(ended) };
}

describe('a gate that refuses', () => {
  const shut = { admit: () => SHUT };

  it('fails each call as the driver would, and the driver sees none', async () => {
    const { view, driver } = behind(shut);
    await expect(view.query('a')).rejects.toBe(SHUT);
    expect(() => view.chain()).toThrow(SHUT);
    expect(await calledBack((done) => view.withCallback('b', done))).toBe(SHUT);
    expect(driver.calls).toEqual([]);
  });

  it.each(
    `escape escapeLiteral format getTransactionStatus getTypeParser listenerCount eventNames getMaxListeners
    setMaxListeners ref unref pause resume promise toJSON next return`.split(/\s+/),
  )('lets %s through', (name) => {
    const { view } = behind(shut, { [name]: () => 'made', [`${name}_!`]: () => {}, [`_${name}`]: () => {} });
    expect(view[name]()).toBe('made');
    for (const other of [`${name}_!`, `_${name}`]) expect(() => view[other]()).toThrow(SHUT);
  });

  it('lets a stream and an iteration go on, and a call that only tidies', async () => {
    const rows = { [Symbol.asyncIterator]: () => 'iterator' };
    const rules = { refusal: () => 'ignore' };
    const { view } = behind(shut, { stream: new PassThrough(), rows });
    view.stream.write('a');
    expect([String(view.stream.read()), view.rows[Symbol.asyncIterator]()]).toEqual(['a', 'iterator']);
    expect(behind(shut, { close: () => 'closed' }, rules).view.close()).toBe('closed');
  });

  it('does not send a lazy query that is awaited', async () => {
    const then = vi.fn();
    await expect(Promise.resolve(behind(shut, { then }).view)).rejects.toBe(SHUT);
    expect(then).not.toHaveBeenCalled();
  });

  it('is not that of another view of the same lease, which shares all else', async () => {
    const { views, view, driver, end } = behind(shut);
    const other = views.through(undefined);
    other.release = () => 'released';
    other.on('notice', () => {});
    const answer = other.query('a');
    expect([views.busy, view.release(), view.listeners('notice').length]).toEqual([true, 'released', 1]);
    await answer;
    end();
    await expect(other.query('b')).rejects.toThrow(Ended);
    expect([driver.calls, driver.listenerCount('notice')]).toEqual([['a'], 0]);
  });
});

describe('a gate that holds a call up', () => {
  const held = (...rest) => {
    const verdict = delay();
    return { ...behind({ admit: () => verdict }, ...rest), waits: verdict.waits };
  };

  it("has it made later, in its caller's async context", async () => {
    const storage = new AsyncLocalStorage();
    const { view, waits } = held({
      ask: async () => storage.getStore(),
      tell: (done) => done(storage.getStore()),
    });
    const answers = storage.run('caller', () => [view.ask(), calledBack((done) => view.tell(done))]);
    for (const { proceed } of waits) proceed();
    expect(await Promise.all(answers)).toEqual(['caller', 'caller']);
  });

  it("fails it in the manner of its method, and calls back in its caller's async context", async () => {
    const storage = new AsyncLocalStorage();
    const { view, waits, driver } = held();
    const answer = view.query('a');
    const heard = calledBack((done) =>
      storage.run('caller', () => view.withCallback('b', (error) => done([error, storage.getStore()]))),
    );
    for (const { fail } of waits) fail(SHUT);
    await expect(answer).rejects.toBe(SHUT);
    expect([await heard, driver.calls]).toEqual([[SHUT, 'caller'], []]);
  });

  it('does not make it if the lease has ended meanwhile', async () => {
    const { view, waits, driver, end } = held();
    const answers = [
      view.query('a').catch((error) => error),
      calledBack((done) => view.withCallback('b', done)),
    ];
    end();
    for (const { proceed } of waits) proceed();
    expect(await Promise.all(answers)).toEqual([expect.any(Ended), expect.any(Ended)]);
    expect(driver.calls).toEqual([]);
  });

  it('sends a lazy query only once it may, and not after the lease', async () => {
    const then = vi.fn((resolve) => resolve('rows'));
    const { view, waits, end } = held({ then });
    const [first, second] = [view.then((rows) => rows), view.then(undefined, (error) => error)];
    expect(then).not.toHaveBeenCalled();
    waits[0].proceed();
    end();
    waits[1].proceed();
    const third = view.then(expect.unreachable, (error) => error);
    expect(await Promise.all([first, second, third])).toEqual(['rows', expect.any(Ended), expect.any(Ended)]);
    expect(then).toHaveBeenCalledOnce();
  });

  it('makes or refuses at once one that cannot wait, as the gate says', () => {
    expect(behind({ admit: () => delay() }, { get: () => 'now' }).view.get()).toBe('now');
    expect(() => behind({ admit: () => delay(SHUT) }, { get: () => 'now' }).view.get()).toThrow(SHUT);
  });

  it('is told what the rules know of it', () => {
    const is =
      (word) =>
      (_, __, [text]) =>
        text === word ? word : undefined;
    const rules = {
      writeIn: is('insert'),
      transactionCall: is('begin'),
      onlyReads: (...call) => !!is('select')(...call),
    };
    const factsOf = ({ view, waits }, text) => {
      void view.query(text);
      const { facts } = waits.at(-1);
      return ['writes', 'onlyReads', 'controls', 'canWait'].filter((name) => facts[name]());
    };
    expect(['insert', 'select', 'begin'].map((text) => factsOf(held(new Driver(), rules), text))).toEqual([
      ['writes', 'canWait'],
      ['onlyReads', 'canWait'],
      ['controls', 'canWait'],
    ]);
    for (const none of [undefined, {}])
      expect(factsOf(held(new Driver(), none), 'insert')).toEqual(['canWait']);
  });
});

describe('where writes are prevented', () => {
  const rules = { writeIn: (_, __, [text]) => (text === 'insert' ? 'INSERT' : undefined) };
  const writes = (isOn, reason) => ({
    isOn,
    reason: () => reason,
    refusal: (write, why) => new Error(`${write}: ${why}`),
  });

  it('a write is refused with the reason, and a read is not', async () => {
    const { view, driver } = behind(undefined, new Driver(), rules, writes(true, 'a replica'));
    await expect(view.query('insert')).rejects.toThrow('INSERT: a replica');
    await view.query('select');
    expect(driver.calls).toEqual(['select']);
  });

  it('the rules can refuse a write that shows only later', () => {
    const late = { writeIn: (_, __, args, refusalOf) => void args.push(refusalOf('DELETE')) };
    const { view } = behind(undefined, { run: (error) => error }, late, writes(true, 'a replica'));
    expect(view.run().message).toBe('DELETE: a replica');
  });

  it.each([
    ['they are not prevented at all', rules, writes(false, 'a replica')],
    ['they are not prevented here', rules, writes(true, undefined)],
    ['the rules cannot tell one', {}, writes(true, 'a replica')],
    ['there are no rules', undefined, writes(true, 'a replica')],
  ])('a write is sent if %s', async (_, ...rest) => {
    expect(await behind(undefined, new Driver(), ...rest).view.query('insert')).toEqual({ rows: ['insert'] });
  });
});

describe('an enclosure', () => {
  const BEGIN = { steps: [{ kind: 'begin' }] };
  const transactionCall = (_, __, [text]) => (text === 'begin' ? BEGIN : undefined);
  const instead = (target, text) => ({ target, method: 'query', args: [text], run: Driver.prototype.query });

  function enclosed(members, rules = { transactionCall }, driver = new Driver()) {
    const enclosure = { readOnlyReason() {}, admit() {}, standsAlone: () => false, convert() {}, ...members };
    const writes = { isOn: false, refusal: (write, why) => new Error(`${write}: ${why}`) };
    return behind({ admit() {}, enclosure }, driver, rules, writes);
  }

  it("has another call made in place of a borrower's BEGIN, and of no other", async () => {
    const { view, views, driver } = enclosed({
      convert: (_, call) => call === BEGIN && instead(driver, 'savepoint'),
    });
    await Promise.all([view.query('begin'), view.query('select'), views.through(undefined).query('begin')]);
    expect(driver.calls).toEqual(['savepoint', 'select', 'begin']);
  });

  it('may have that made on another object, which is then handed out in a view', () => {
    const inner = new Statement();
    const convert = () => ({ target: inner, method: 'run', args: [], run: () => inner });
    const result = enclosed({ convert }).view.chain('begin');
    expect([result === inner, behindView(result) === inner]).toEqual([false, true]);
  });

  it.each([
    [true, 'lone select'],
    [false, 'select'],
  ])('that says that a call stands alone: %s has %j sent', async (isAlone, sent) => {
    const loneCall = (target, _, [text]) => instead(target, `lone ${text}`);
    const { view } = enclosed({ standsAlone: () => isAlone }, { loneCall });
    expect(await view.query('select')).toEqual({ rows: [sent] });
  });

  it.each([{}, null])('sends a lone call as it is under the rules %o', async (rules) => {
    const { view } = enclosed({ standsAlone: () => true }, rules);
    expect(await view.query('select')).toEqual({ rows: ['select'] });
  });

  it('is asked again when a call that it held up gets its turn', async () => {
    const turn = delay();
    const admit = vi.fn().mockReturnValueOnce(turn).mockReturnValueOnce(turn);
    const { view, driver } = enclosed({ admit });
    const answer = view.query('begin');
    turn.waits[0].proceed();
    expect(driver.calls).toEqual([]);
    turn.waits[1].proceed();
    expect(await answer).toEqual({ rows: ['begin'] });
    expect(admit.mock.calls.map(([, call]) => call)).toEqual([BEGIN, BEGIN, BEGIN]);
  });

  it('holds up neither what sends nothing nor what only tidies, and learns what cannot wait', () => {
    const admit = vi.fn(() => SHUT);
    const rules = { refusal: (_, name) => (name === 'close' ? 'ignore' : undefined) };
    const { view } = enclosed({ admit }, rules, { format: () => 1, close: () => 2, get: () => 3 });
    expect([view.format(), view.close()]).toEqual([1, 2]);
    expect(() => view.get()).toThrow(SHUT);
    expect(admit.mock.calls.map(([, , facts]) => facts.canWait())).toEqual([true, false]);
  });

  it('may bar writes', async () => {
    const { view } = enclosed({ readOnlyReason: () => 'read-only' }, { writeIn: () => 'INSERT' });
    await expect(view.query('insert')).rejects.toThrow('INSERT: read-only');
  });
});
