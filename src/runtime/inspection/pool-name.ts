/** What tools call a pool: `primary`, or `primary/reading/default` once its role or shard is not the default. */
export function poolName({ name, role, shard }: { name: string; role: string; shard: string }): string {
  return role === 'writing' && shard === 'default' ? name : `${name}/${role}/${shard}`;
}
