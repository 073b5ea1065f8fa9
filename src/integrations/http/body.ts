import { nextTurn } from '../../runtime/real-timers.js';
import type { RequestLife } from './request-life.js';

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Read = ReturnType<Reader['read']>;

/** A body may go on querying after its handler has returned, so it is read as the owner, which ends with it. */
function ownedBody(reader: Reader, started: Read[], life: RequestLife): ReadableStream<Uint8Array> {
  let isCancelled = false;
  // The second read may fail while nobody has asked for it.
  for (const read of started) read.catch(() => {});
  return new ReadableStream(
    {
      async pull(controller) {
        try {
          const chunk = await (started.shift() ?? life.run(() => reader.read()));
          // A cancel ends the read as well, while the code that was writing may still be running.
          if (isCancelled) return;
          life.progressed();
          if (!chunk.done) return controller.enqueue(chunk.value);
          controller.close();
        } catch (error) {
          controller.error(error);
        }
        life.finished();
      },
      cancel(reason) {
        isCancelled = true;
        life.hungUp();
        return life.run(() => reader.cancel(reason));
      },
    },
    { highWaterMark: started.length },
  );
}

/** In a native `Response`, every body looks like a stream. Text and JSON are a single piece, at once. */
async function onlyPieceOf([first, second]: Read[]): Promise<Uint8Array | undefined> {
  const whole = Promise.all([first!, second!]).then(
    ([{ value = new Uint8Array() }, { done }]) => (done && value instanceof Uint8Array ? value : undefined),
    () => undefined,
  );
  return Promise.race([whole, nextTurn().then(() => undefined)]);
}

/** The body to send in place of a stream: the same, but the request lives until it has ended. */
export async function followBody(
  stream: ReadableStream,
  life: RequestLife,
  { isHead, mayBeText }: { readonly isHead: boolean; readonly mayBeText: boolean },
): Promise<ReadableStream | Uint8Array> {
  life.progressed();
  const reader = stream.getReader() as Reader;
  const started = life.run(() => [reader.read(), reader.read()]);
  // As bytes, so that the server still sends a Content-Length.
  const piece = mayBeText ? await onlyPieceOf(started) : undefined;
  if (piece) {
    life.finished();
    return piece;
  }
  // The server drops this body unread, and without cancelling it.
  if (isHead) life.answered();
  return ownedBody(reader, started, life);
}
