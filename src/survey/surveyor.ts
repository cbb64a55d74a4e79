// A thread that loads one package afresh, sends its picture, and ends.
import { receiveMessageOnPort } from 'node:worker_threads';
import { ownValue } from '../base/objects.ts';
import { hostRequire, importerFor } from '../inspect/modules.ts';
import { scriptsMatching } from '../inspect/scripts.ts';
import { disableDebugger, enableDebugger } from '../inspect/session.ts';
import { additionsToBuiltins } from '../packages/additions.ts';
import { addedGlobals, indexBuiltins } from '../packages/builtins.ts';
import { SurveyWord, type SurveyorBoot } from '../pipe/boot.ts';
import { addonAdvice } from '../pipe/stand-in.ts';
import { stepToProperty, type Step } from '../pipe/tape.ts';
import { ABSENT_ADDON, Explorer } from './explorer.ts';
import type { ModuleName, Picture, SurveyOrder } from './picture.ts';

function watchRandomness(drew: () => void): void {
  const crypto = process.getBuiltinModule('node:crypto');
  const sources: [object, string[]][] = [
    [Math, ['random']],
    [crypto, ['randomBytes', 'randomFillSync', 'randomInt', 'randomUUID']],
    [Object.getPrototypeOf(globalThis.crypto ?? {}) as object, ['getRandomValues', 'randomUUID']],
  ];
  for (const [holder, names] of sources) {
    for (const name of names) {
      const original = ownValue(holder, name);
      if (typeof original !== 'function') continue;
      const apply: ProxyHandler<typeof original>['apply'] = (...call) => (drew(), Reflect.apply(...call));
      Reflect.set(holder, name, new Proxy(original, { apply }));
    }
  }
}

/** An addon that may not be loaded here, or cannot be, has no state that could be carried anyway. */
function guardAddons(mayLoad: boolean): void {
  const { dlopen } = process;
  process.dlopen = (...args) => {
    try {
      if (mayLoad) return Reflect.apply(dlopen, process, args);
    } catch (error) {
      if (!addonAdvice(error)) throw error;
    }
    Object.assign(args[0], { exports: ABSENT_ADDON });
  };
}

async function draw({ folder, modules, mayLoadAddons }: SurveyOrder, drew: () => void): Promise<Picture | string> {
  const load = importerFor(process.execPath);
  const globalsBefore = new Set(addedGlobals());
  watchRandomness(drew);
  let problem: string | undefined;
  guardAddons(mayLoadAddons);

  const loaded: [ModuleName, unknown][] = [];
  const recipe: ModuleName[] = [];
  let imported = new Set<string>();
  for (const name of modules) {
    const { from, module } = name;
    const isNew = from === 'import' ? !imported.has(module) : !hostRequire().cache[module];
    try {
      loaded.push([name, from === 'import' ? (await load(module).then((it) => [it]))[0] : hostRequire()(module)]);
    } catch (error) {
      problem ??= `loading it in a thread failed: ${String(error).split('\n')[0]}`;
      continue;
    }
    if (!isNew) continue;
    recipe.push(name);
    imported = new Set(scriptsMatching('/node_modules/').map((script) => script.name));
  }
  if (recipe.length === 0) return problem ?? '';

  const files = scriptsMatching('/').flatMap(({ file }) => file || []);
  disableDebugger();
  indexBuiltins();
  const explorer = new Explorer(folder);
  const starts = loaded.map(([start, value]) => ({ start, steps: [] as Step[], place: explorer.picture(value) }));
  const addGlobal = (path: Step[], holder: object, key: string | symbol): unknown =>
    starts.push({
      start: { from: 'global', module: '' },
      steps: [...path, stepToProperty(key, 'value')],
      place: explorer.picture(ownValue(holder, key)),
    });
  for (const key of addedGlobals()) if (!globalsBefore.has(key)) addGlobal([], globalThis, key);
  for (const { path, object, keys } of additionsToBuiltins()) for (const key of keys) addGlobal(path, object, key);
  explorer.finish();
  return {
    recipe,
    roots: starts.flatMap(({ start, steps, place }) => (Array.isArray(place) ? { start, steps, node: place[0] } : [])),
    nodes: explorer.nodes,
    scopes: explorer.scopes.found,
    files,
    filesWithGlobals: explorer.scopes.files.withGlobals,
  };
}

export async function serveSurvey({ port, words }: SurveyorBoot): Promise<void> {
  const { exit } = process;
  const send = (answer: Picture | string): void => {
    if (Atomics.load(words, SurveyWord.Answered) === 1) return;
    port.postMessage(answer);
    Atomics.store(words, SurveyWord.Answered, 1);
    Atomics.notify(words, SurveyWord.Answered);
  };
  process.on('exit', () => send('it ends the thread that loads it'));
  for (const event of ['uncaughtException', 'unhandledRejection']) process.on(event, () => undefined);
  // The debugger tells which file each function is from.
  enableDebugger();
  Atomics.wait(words, SurveyWord.Ordered, 0);
  const order = receiveMessageOnPort(port)!.message as SurveyOrder;
  const drew = (): unknown => Atomics.store(words, SurveyWord.DrewRandomness, 1);
  send(await draw(order, drew).catch((error) => `searching it failed: ${String(error)}`));
  exit();
}
