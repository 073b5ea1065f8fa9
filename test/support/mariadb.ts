import { startMysql } from './mysql.js';

/** A throwaway MariaDB: see `startMysql`. */
export const startMariadb = (options?) => startMysql('mariadbd', options);
