import { execFileSync } from 'node:child_process';
import { chownSync, copyFileSync, mkdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { serverHome } from './server-process.js';

/**
 * Throwaway certificates: the authorities `ca` and `stranger`, and from the first `server` (for 127.0.0.1 and
 * db.test), `client` (for the user `carded`) and a list that revokes `server`. `locked.key` needs `sesame`.
 */
export function makeCertificates() {
  const { folder, remove } = serverHome('tls');
  const file = (name) => join(folder, name);
  const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd: folder, stdio: 'pipe' });
  const make = (name, subject, rest = '') =>
    openssl(
      `req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -config openssl.cnf ` +
        `-subj /CN=${subject} -keyout ${name}.key -out ${name}.crt ${rest}`.trim(),
    );
  writeFileSync(file('revoked.txt'), '');
  writeFileSync(
    file('openssl.cnf'),
    '[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=own\n' +
      '[own]\ndatabase=revoked.txt\ncertificate=ca.crt\nprivate_key=ca.key\ndefault_md=sha256\ndefault_crl_days=2\n',
  );
  for (const name of ['ca', 'stranger']) make(name, name, '-addext basicConstraints=critical,CA:TRUE');
  make('server', 'server', '-CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1,DNS:db.test');
  make('client', 'carded', '-CA ca.crt -CAkey ca.key');
  openssl('pkey -in client.key -aes128 -passout pass:sesame -out locked.key');
  openssl('ca -config openssl.cnf -revoke server.crt');
  openssl('ca -config openssl.cnf -gencrl -out revoked.crl');
  mkdirSync(file('authorities'));
  copyFileSync(file('ca.crt'), file('authorities/ca.pem'));
  // MariaDB and Redis run as the folder's owner.
  const { uid, gid } = statSync(folder);
  chownSync(file('server.key'), uid, gid);

  /** Has those values that name one of these files lead to it. */
  const withPaths = (keys) =>
    Object.fromEntries(
      Object.entries(keys).map(([key, value]) => [
        key,
        /\.(crt|key|crl)$|^authorities$/.test(value) ? file(value) : value,
      ]),
    );
  return { file, withPaths, remove };
}
