// One measurement, in a process of its own: node --expose-gc bench/worker.js <file> <function> <JSON arguments>
const [file, name, args] = process.argv.slice(2);
const workloads = await import(`./workloads/${file}.js`);
const result = await workloads[name](...JSON.parse(args));
const exit = () => process.exit(0);
// It has no parent when it is run by hand, under a profiler.
if (process.send) process.send({ result }, exit);
else process.stdout.write(`${JSON.stringify(result)}\n`, exit);
