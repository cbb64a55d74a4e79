const POOLS = ['piscina', 'tinypool', 'workerpool'];

const EVERYDAY = {
  helpers: 'a dozen helpers',
  ajv: 'an ajv validator',
  markdown: 'a markdown-it instance',
  handlebars: 'a Handlebars template',
  zod: 'a zod schema',
  method: 'the helpers, through `this`',
};
const BUNDLED = { zod: 'zod', markdown: 'markdown-it', yaml: 'yaml' };

const rowsFor = (subjects, row) => Object.entries(subjects).map(([name, words]) => row(name, words));

/**
 * `most` bounds our figure over the best peer's; `least` does so where more is better; `under` bounds the figure itself.
 * `beside` is shown, but is no rival, since it cannot stop a block.
 */
export const rows = [
  ...rowsFor(EVERYDAY, (name, words) => ({
    measure: `call:${name}`,
    work: `\`timeout\` over ${words}`,
    unit: 'µs',
    peers: ['piscina'],
    most: name === 'method' ? 15 : 5,
  })),
  ...rowsFor({ handlebars: 'template', zod: 'schema' }, (name, words) => ({
    measure: `unusedCall:${name}`,
    work: `The ${words}, if the caller has never used it`,
    unit: 'µs',
    peers: ['piscina'],
  })),
  ...rowsFor(EVERYDAY, (name, words) => ({
    measure: `stall:${name}`,
    work: `First call's stall: ${words}`,
    unit: 'ms',
    peers: ['piscina'],
    most: 10,
    rounds: 7,
  })),
  ...rowsFor(BUNDLED, (name, words) => ({
    measure: `bundledFirst:${name}`,
    work: `Bundled ${words}: the first call's hold`,
    unit: 'ms',
    peers: ['unbundled'],
    under: 1000,
  })),
  ...rowsFor(BUNDLED, (name, words) => ({
    measure: `bundledLater:${name}`,
    work: `Bundled ${words}: a later call's hold`,
    unit: 'ms',
    peers: ['unbundled'],
    under: 5,
  })),
  {
    measure: 'crowdedFirst',
    work: 'Bundled zod, 20,000 more variables: first',
    unit: 'ms',
    peers: ['2,000 more'],
    most: 10,
  },
  {
    measure: 'crowdedLater',
    work: 'Bundled zod, 20,000 more variables: later',
    unit: 'ms',
    peers: ['2,000 more'],
    most: 1.5,
  },
  { measure: 'server', work: 'Express, 1% hostile: good requests', unit: '/s', peers: ['piscina'], least: 0.8 },
  {
    measure: 'sequential',
    work: '`timeLimited`, one call after another',
    unit: 'µs',
    peers: POOLS,
    beside: ['comlink'],
    most: 1 / 4,
  },
  { measure: 'blocking', work: '`timeLimitedSync`, the same', unit: 'µs', peers: ['synckit'], most: 1 / 5 },
  { measure: 'closure', work: '`timeout`, a new closure each call', unit: 'µs', peers: ['piscina'], most: 2 },
  {
    measure: 'inFlight',
    work: 'Calls a second, 64 in flight',
    unit: '/s',
    peers: POOLS,
    beside: ['comlink'],
    least: 3,
  },
  { measure: 'lateness', work: 'Lateness of the rejection', unit: 'ms', peers: POOLS, most: 1 / 2 },
  { measure: 'afterExpiry', work: 'The call after an expiry', unit: 'ms', peers: POOLS, most: 1 },
  { measure: 'backToBack', work: 'Expiries back to back, 100 ms limit', unit: 'ms', peers: POOLS, most: 1 },
  { measure: 'backToBackShort', work: 'The same, 20 ms limit', unit: 'ms', peers: POOLS, most: 1 },
  { measure: 'cold', work: 'Import and first call', unit: 'ms', peers: ['piscina'], most: 1.5, rounds: 15 },
  {
    measure: 'cpuBound',
    work: 'A CPU-bound block with captured helpers',
    unit: 'ms',
    peers: ['direct call'],
    most: 1 / 0.9,
  },
  { measure: 'rows', work: '100,000 rows in and out', unit: 'ms', peers: ['piscina'], most: 1.5 },
  { measure: 'bufferCopied', work: '64 MB in and out, copied', unit: 'ms', peers: ['piscina'], most: 1.5 },
  { measure: 'bufferMoved', work: '64 MB in and out, transferred', unit: 'ms', peers: ['piscina'], most: 1.5 },
  { measure: 'unsafe', work: '`unsafeTimeout`', unit: 'µs', peers: ['function-timeout'], most: 1.1 },
  { measure: 'checkpoint', work: '`checkpoint()`', unit: 'ns', peers: ['store + clock'], most: 1.5 },
  { measure: 'idleMemory', work: 'Memory for each idle worker', unit: 'MB', peers: ['piscina'], most: 1.2 },
  {
    measure: 'queueTime',
    work: 'Time for each of 100,000 queued calls',
    unit: 'µs',
    peers: ['10,000 queued'],
    most: 1.5,
  },
  {
    measure: 'queueMemory',
    work: 'Memory for each of 100,000 queued calls',
    unit: 'B',
    peers: ['10,000 queued'],
    most: 1.5,
    rounds: 1,
  },
  {
    measure: 'idleCpu',
    work: 'CPU of an idle pool',
    unit: 'ms/s',
    peers: [],
    beside: ['piscina'],
    under: 1,
    rounds: 1,
  },
  {
    measure: 'timerDelay',
    work: 'Delay of timers in a tight `await` loop',
    unit: 'ms',
    peers: [],
    beside: ['piscina'],
    under: 2,
  },
  { measure: 'sparseCpu', work: 'CPU for each call, 1 ms apart', unit: 'µs', peers: ['piscina'], most: 1 },
  {
    measure: 'pinnedCpu',
    work: 'CPU for each call, pinned to one core',
    unit: 'µs',
    peers: ['piscina'],
    most: 1,
    pinned: true,
  },
  { measure: 'logLines', work: '100,000 log lines, 5 of them hostile', unit: 's', peers: POOLS, rounds: 1 },
];
