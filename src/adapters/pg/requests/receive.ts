import type pg from 'pg';
import { readClock } from '../../../runtime/environment.js';
import { ANSWERS, driverListener, isEnding, protocolOf, socketOf } from '../driver.js';
import type { Patches } from '../patches.js';
import { copyOfField } from '../statements/cache.js';
import { describerFor } from './columns.js';
import type { Queue } from './queue.js';
import type { Request } from './request.js';

/** Stops pg's parser from ending the process over a value that no string can hold. */
function guardParser(client: pg.Client, patches: Patches): void {
  const socket = socketOf(client);
  for (const parse of socket.listeners('data').slice(-1) as ((bytes: Buffer) => void)[]) {
    patches.replaceListener(socket, 'data', parse, (bytes: Buffer) => {
      try {
        parse(bytes);
      } catch (error) {
        if ((error as NodeJS.ErrnoException | null)?.code !== 'ERR_STRING_TOO_LONG') throw error;
        // The parser cannot go on from the middle of a row.
        socket.destroy();
        client.connection.emit('error', error);
      }
    });
  }
}

/** The only listener to the server's answers, in place of pg's. It tells the session, and then the request. */
export function receive(queue: Queue, patches: Patches): void {
  const { client, session, sent } = queue;
  const { connection } = client;
  const protocol = protocolOf(client);
  const describe = describerFor(client);

  /** An answer that no request has asked for means that later ones could reach the wrong caller. */
  function oldest(error?: unknown): Request | undefined {
    if (sent.first !== undefined || queue.is('broken')) return sent.first;
    connection.emit('error', error ?? new Error('The server answered a request that pg had not made.'));
    return undefined;
  }

  /** The oldest request, if what the server says now is for its caller to hear. */
  function addressee(): Request | undefined {
    const request = oldest();
    return request !== undefined && !request.isSettled && request.isAtOwnStep ? request : undefined;
  }

  const connectionOf = (request: Request): pg.Connection => request.stream?.connection ?? connection;

  const handlers: Record<(typeof ANSWERS)[number], (message: never) => void> = {
    parseComplete() {
      const request = sent.first;
      if (request?.parses !== undefined && request.isAtOwnStep)
        session.named.parsed(request.parses, request.text);
    },

    rowDescription(message: { fields: pg.FieldDef[] }) {
      const request = oldest();
      if (request === undefined) return;
      request.hasColumns = true;
      if (request.use) request.use.prepared.fields = message.fields;
      else if (!request.isSettled) describe(request.query, message.fields);
    },

    dataRow: (message: unknown) => addressee()?.query.handleDataRow(message),

    portalSuspended() {
      sent.first?.stream?.heard('rows');
      session.since = readClock();
      const request = addressee();
      request?.query.handlePortalSuspended(connectionOf(request));
    },

    emptyQuery() {
      const request = addressee();
      if (sent.first !== undefined) sent.first.stepsDone++;
      request?.query.handleEmptyQuery(connectionOf(request));
    },

    commandComplete(message: { text: string }) {
      const request = oldest();
      if (request === undefined) return;
      const role = request.steps?.[request.stepsDone++]?.role ?? 'caller';
      if (role === 'due') return session.dueHasRun();
      if (role === 'pool') return;
      session.onCommand(message.text, request);
      request.hasColumns = false;
      if (!request.isSettled) request.query.handleCommandComplete(message, connectionOf(request));
    },

    copyInResponse() {
      const request = oldest();
      request?.stream?.heard('copy-in');
      if (request?.isCursor && !request.isSettled)
        return request.query.handleCopyInResponse(connectionOf(request));
      // The server would take the messages of a later request for data.
      if (sent.size > 1)
        return session.lose(new Error('COPY FROM STDIN cannot be used with pipeline: true.'));
      if (request?.stream && !request.isSettled)
        return request.query.handleCopyInResponse(connectionOf(request));
      protocol.sendCopyFail('No source stream defined');
      // It has skipped the request's own Sync.
      if (request && !request.stream && (request.isExtended || request.steps)) protocol.sync();
    },

    copyData(message: unknown) {
      const request = addressee();
      request?.query.handleCopyData(message, connectionOf(request));
    },

    errorMessage(error: pg.DatabaseError) {
      // With no query to fail, or a second time, the server is saying why it hangs up.
      const request = oldest(error);
      if (request?.failure !== undefined) return void connection.emit('error', error);
      if (request === undefined) return;
      request.failure = session.onError(error, request);
      request.stream?.heard('error');
      if (request.failure === 'reported') request.fail(error, connection);
    },

    readyForQuery({ status }: { status: string }) {
      const request = oldest();
      if (request === undefined) return;
      session.onReady(status, request);
      if (request.stream?.ready() ?? true) queue.answered();
    },
  };

  for (const event of ANSWERS)
    patches.replaceListener(connection, event, driverListener(client, event)!, handlers[event]);

  // pg has no use for these three, which tell of a prepared statement.
  patches.listen(connection, 'parameterDescription', ({ dataTypeIDs }: { dataTypeIDs: number[] }) => {
    if (sent.first?.use) sent.first.use.prepared.parameterTypes ??= dataTypeIDs;
  });
  patches.listen(connection, 'noData', () => {
    if (sent.first?.use) sent.first.use.prepared.fields = null;
  });
  patches.listen(connection, 'bindComplete', () => {
    const request = sent.first;
    if (!request?.use || !request.isAtOwnStep) return;
    request.use.isBound = true;
    // The server refuses a statement whose columns have changed, so those that it gave at first still hold.
    const { fields } = request.use.prepared;
    request.hasColumns = Boolean(fields);
    if (fields && !request.isSettled) describe(request.query, fields.map(copyOfField));
  });

  const lost = (error: unknown): void => queue.step('LOST', error);
  patches.listen(connection, 'error', lost);
  patches.listen(connection, 'end', () =>
    lost(new Error(isEnding(client) ? 'Connection terminated' : 'Connection terminated unexpectedly')),
  );
  guardParser(client, patches);
}
