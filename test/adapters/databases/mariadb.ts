import { mysqlKind } from './mysql.js';

export const mariadb = mysqlKind('mariadbd');
