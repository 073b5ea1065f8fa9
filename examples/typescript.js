// Lets Node run the examples. The tsx command would too, but after Ctrl-C it may kill one that is still cleaning up.
import { fileURLToPath } from 'node:url';
import { register } from 'tsx/esm/api';

register({ tsconfig: fileURLToPath(new URL('tsconfig.json', import.meta.url)) });
