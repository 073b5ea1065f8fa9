import type { IncomingMessage, ServerResponse } from 'node:http';
import { extname } from 'node:path';
import { isForUs } from './hosts.js';
import { PAGE } from './page-files.js';
import type { Report } from './report.js';

interface Content {
  readonly type: string;
  readonly body: string;
}

/** What there is to serve, and to whom. */
export interface Site {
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

/** By path, so that no request ever names a file. */
const FILES = new Map<string, Content>();
for (const [name, body] of Object.entries(PAGE)) {
  const type = TYPES[extname(name)];
  if (type) FILES.set(name === 'index.html' ? '/' : `/${name}`, { type, body });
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
  const file = FILES.get(path);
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
    // By this the page tells a restart from a recovery.
    ...(status === 200 && {
      'leasehold-process': `${process.pid} ${performance.timeOrigin} ${performance.now()}`,
    }),
    'content-type': `${type}; charset=utf-8`,
    'content-length': Buffer.byteLength(body),
  });
  response.end(body);
}
