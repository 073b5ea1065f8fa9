// The tables and statements of the PostgreSQL workloads.
export const ORDERS = 20_000;

export const SCHEMA = `
  create table regions as select n as id, 'region ' || n as name from generate_series(1, 20) n;
  create table customers as
    select n as id, 'customer ' || n as name, 1 + n % 20 as region_id, 0 as visits from generate_series(1, ${ORDERS}) n;
  create table products as select n as id, 'product ' || n as name, n as cents from generate_series(1, 1000) n;
  create table orders as
    select n as id, n as customer_id, 1 + n % 1000 as product_id, 1 + n % 5 as quantity from generate_series(1, ${ORDERS}) n;
  alter table regions add primary key (id);
  alter table customers add primary key (id);
  alter table products add primary key (id);
  alter table orders add primary key (id);
  analyze`;

export const SQL = {
  lookup: 'select id, name, visits from customers where id = $1',
  join: `select orders.id, quantity, customers.name as customer, regions.name as region, products.name as product, cents
    from orders join customers on customers.id = customer_id join regions on regions.id = region_id
    join products on products.id = product_id where orders.id = $1`,
  visit: 'update customers set visits = visits + 1 where id = $1',
  slow: 'select pg_sleep(0.05)',
};
