import { nextTurn } from '../../runtime/real-timers.js';
import type { RequestLife } from './request-life.js';

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Read = ReturnType<Reader['read']>;

/** A body may go on querying after its handler has returned, so it is read as the owner, which ends with it. */
function ownedBody(reader: Reader, started: Read[], life: RequestLife): ReadableStream<Uint8Array> {
  let isCancelled = false;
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

/** Every body looks like a stream. One that is a single piece at once, as text and JSON are, is not. */
async function isOnePiece(started: Read[]): Promise<boolean> {
  const isOver = Promise.all(started).then(
    (chunks) => chunks.some((chunk) => chunk.done),
    () => false,
  );
  return Promise.race([isOver, nextTurn().then(() => false)]);
}

/** The response to send in place of `response`: the same, but the request lives until its body has ended. */
export async function followResponse<Res>(request: Request, response: Res, life: RequestLife): Promise<Res> {
  const { body, status, statusText, headers } = (response ?? {}) as Partial<Response>;
  if (typeof body?.getReader !== 'function' || body.locked) {
    life.finished();
    return response;
  }
  life.progressed();
  const init = { status, statusText, headers };
  const reader = body.getReader() as Reader;
  const started = life.run(() => [reader.read(), reader.read()]);
  if (await isOnePiece(started)) {
    life.finished();
    // As bytes, so that the server still sends a Content-Length.
    return new Response((await started[0]!).value ?? new Uint8Array(), init) as Res;
  }
  // The server drops this body unread, and without cancelling it.
  if (request.method === 'HEAD') life.answered();
  return new Response(ownedBody(reader, started, life), init) as Res;
}
