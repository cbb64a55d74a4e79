// What a new thread is spared. A preload watches Node's own classes, since nothing else but time would show it.
import { expect, test } from 'vitest';
import { PRELUDE } from './support/prelude.js';
import { resultOf } from './support/scripts.js';

const WATCH = `
  const vm = require('node:vm');
  const { Session } = require('node:inspector');
  const seen = (process.seenAtStart = { debuggers: 0 });
  vm.Script = class extends vm.Script {
    constructor(source, options) {
      super(source, options);
      if (options.filename !== 'hardstop:worker') return;
      seen.bytecode = !options.cachedData ? 'none' : this.cachedDataRejected ? 'rejected' : 'used';
    }
  };
  const { post } = Session.prototype;
  Session.prototype.post = function (method, ...rest) {
    if (method === 'Debugger.enable') seen.debuggers++;
    return post.call(this, method, ...rest);
  };`;

const IN_NEW_THREAD = `
  import { resolve } from 'node:path';
  const seenAtStart = () => process.getBuiltinModule('node:process').seenAtStart;
  async function inNewThread(work) {
    const strategy = h.createPool({ maxWorkers: 1, spareWorkers: 0, execArgv: ['--require', resolve('watch.cjs')] });
    const answer = await h.timeout(60, work, { strategy });
    const seen = await h.timeout(60, seenAtStart, { strategy });
    await strategy.close();
    return { answer, ...seen };
  }`;

const program = (source, files) =>
  resultOf(`${PRELUDE}${IN_NEW_THREAD}${source}`, { files: { 'watch.cjs': WATCH, ...files } });

test("a later thread starts from an earlier one's bytecode, or from source once V8's flags have changed", async () => {
  const source = `
    import { setFlagsFromString } from 'node:v8';
    const threads = [await inNewThread(() => 1), await inNewThread(() => 2)];
    setFlagsFromString('--allow-natives-syntax');
    print([...threads, await inNewThread(() => 3)]);`;
  expect(await program(source)).toMatchObject([
    { answer: 1, bytecode: 'none' },
    { answer: 2, bytecode: 'used' },
    { answer: 3, bytecode: 'rejected' },
  ]);
});

test("the debugger is switched on once, for a closure of a package's and for that package's setting", async () => {
  const till = `
    let rate = 1, sales = 0;
    exports.setRate = (value) => { rate = value; };
    exports.taxed = (price) => price * rate;
    exports.reset = () => { sales = 0; };
    exports.open = (name) => () => name + ++sales;`;
  const source = `
    import till from 'till';
    till.setRate(2);
    const sell = till.open('north');
    print(await inNewThread(() => [sell(), till.taxed(3)]));`;
  const seen = await program(source, { 'node_modules/till/index.js': till });
  expect(seen).toMatchObject({ answer: ['north1', 6], debuggers: 1 });
});

test("a call that copies objects loads none of Node's large lazy modules, on either side", async () => {
  const program = `
    import { timeout } from 'hardstop';
    const loaded = () => process.moduleLoadList.filter((name) => /undici|readablestream/.test(name));
    const settings = { depth: 1 };
    await timeout(60, () => ({ settings }));
    const sides = [loaded(), await timeout(60, loaded)];
    const [Form, Stream] = [FormData, ReadableStream];
    sides.push(await timeout(60, () => [Form === FormData, Stream === ReadableStream]));
    console.log(JSON.stringify(sides));`;
  expect(await resultOf(program)).toEqual([[], [], [true, true]]);
});
