import { createPool } from 'leasehold';

const pool = createPool({ adapter: { connect: () => 'served', disconnect() {} } });
console.log(await pool.withConnection((connection) => connection));
