import { checkOn } from './on-server.js';

await checkOn(process.env.MYSQLD_URL);
