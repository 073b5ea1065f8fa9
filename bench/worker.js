// One measurement, in a process of its own: node --expose-gc bench/worker.js <file> <function> <JSON arguments>
const [file, name, args] = process.argv.slice(2);
const workloads = await import(`./workloads/${file}.js`);
const result = await workloads[name](...JSON.parse(args));
process.stdout.write(JSON.stringify(result), () => process.exit(0));
