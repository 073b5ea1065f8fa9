import { checkOn } from './on-server.js';

await checkOn(process.env.MARIADBD_URL);
