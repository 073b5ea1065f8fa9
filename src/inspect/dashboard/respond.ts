import { readdir, readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { extname } from 'node:path';
import { UsageError } from '../../runtime/errors.js';
import { isForUs } from './hosts.js';
import type { Report } from './report.js';

interface Content {
  readonly type: string;
  readonly body: string | Buffer;
}

/** What there is to serve, and to whom. */
export interface Site {
  readonly files: ReadonlyMap<string, Content>;
  readonly hosts: readonly string[];
  report(poolKey: string | null): Report;
}

const TYPES: Record<string, string | undefined> = {
  '.html': 'text/html',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.svg': 'image/svg+xml',
};

const HEADERS = {
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

/** Read once, by path, so that no request ever names a file. */
export async function loadPage(): Promise<Map<string, Content>> {
  const folder = new URL('page/', import.meta.url);
  const files = new Map<string, Content>();
  const names = await readdir(folder).catch((cause: unknown) => {
    const fix = "If the application is bundled, mark 'leasehold' as external.";
    throw new UsageError(`The dashboard's page is not beside its code. ${fix}`, { cause });
  });
  for (const name of names) {
    const type = TYPES[extname(name)];
    const path = name === 'index.html' ? '/' : `/${name}`;
    if (type) files.set(path, { type, body: await readFile(new URL(name, folder)) });
  }
  return files;
}

const plain = (body: string): Content => ({ type: 'text/plain', body: `${body}\n` });

function answer(site: Site, request: IncomingMessage): [status: number, content: Content] {
  if (!isForUs(request, site.hosts)) {
    return [403, plain("This Host is not the dashboard's. If it should be, add it to allowedHosts.")];
  }
  if (request.method !== 'GET' && request.method !== 'HEAD')
    return [405, plain('The dashboard is read-only.')];
  const [path = '', query] = request.url!.split('?', 2);
  if (path === '/report.json') {
    const report = site.report(new URLSearchParams(query).get('pool'));
    return [200, { type: 'application/json', body: JSON.stringify(report) }];
  }
  const file = site.files.get(path);
  return file ? [200, file] : [404, plain('The dashboard has no such page.')];
}

/** Never throws: the dashboard must not take down the process that it watches. */
export function respond(site: Site, request: IncomingMessage, response: ServerResponse): void {
  // No socket yet means that it asks before taking its last answer. No browser does, and answers would pile up.
  if (!response.socket) return void request.socket.destroy();
  let [status, { type, body }] = [500, plain('The dashboard could not read the pools.')];
  try {
    [status, { type, body }] = answer(site, request);
  } catch {
    // The error may quote anything, so the viewer gets only the status.
  }
  response.writeHead(status, {
    ...HEADERS,
    allow: 'GET, HEAD',
    'content-type': `${type}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
  });
  response.end(body);
}
