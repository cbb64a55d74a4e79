// With no inspector a function's variables cannot be read. It can still be copied if its file shows that it has none.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import QuickLRU from 'quick-lru';
import { hostRequire } from '../inspect/modules.ts';
import { analyse } from '../syntax/analyse.ts';
import { isStandardGlobalName } from '../syntax/globals.ts';
import { isStrictAt, namesDeclaredIn, outlineOf } from '../syntax/outline.ts';
import { Site } from './sites.ts';

const found = new QuickLRU<string, Site | string>({ maxSize: 1000 });

function* likelyFiles(): Generator<[file: string, text: string]> {
  const onStack = Array.from(
    new Error().stack!.matchAll(/(?:\(|at (?:async )?)((?:file:|\/|\w:\\).*?):\d+:\d+/g),
    (match) => match[1]!,
  );
  for (const name of new Set([...onStack, process.argv[1] ?? '', ...Object.keys(hostRequire().cache)])) {
    try {
      const file = name.startsWith('file:') ? fileURLToPath(name) : name;
      yield [file, readFileSync(file, 'utf8')];
    } catch {
      // A file that may not be read proves nothing.
    }
  }
  const evaluated = process.execArgv.findIndex((flag) => ['-e', '--eval', '-p', '--print'].includes(flag));
  if (evaluated >= 0) yield ['', process.execArgv[evaluated + 1] ?? ''];
}

function search(source: string): Site | string {
  const syntax = analyse(source);
  if (!syntax) return 'this';
  const names = syntax.free.map(({ name }) => name).filter((name) => name !== syntax.ownName?.name);
  const unknown = names.find((name) => !isStandardGlobalName(name));
  if (unknown) return unknown;
  for (const [file, text] of likelyFiles()) {
    const index = text.indexOf(source);
    if (index < 0) continue;
    const isModule = file.endsWith('.mjs') || /^\s*(import\s*[\w{*'"]|export\s)/m.test(text);
    const outline = outlineOf(text, isModule);
    const declared = namesDeclaredIn(text, isModule);
    const lines = text.slice(0, index + syntax.anchor).split('\n');
    const script = { id: -1, name: file, file, isModule, startLine: 0, startColumn: 0 };
    const location = { scriptId: '', lineNumber: lines.length - 1, columnNumber: lines.at(-1)!.length };
    const isStrict = isModule || (outline !== null && isStrictAt(outline, index));
    return names.find((name) => declared?.has(name) ?? true) ?? new Site(source, script, location, isStrict);
  }
  const nowhere = { id: -1, name: '', file: '', isModule: false, startLine: 0, startColumn: 0 };
  return names.find((name) => name !== 'undefined') ?? new Site(source, nowhere, { scriptId: '', lineNumber: 0 }, true);
}

/** Gives the site of a self-contained function, or else a name that may be a variable. */
export function siteWithoutInspector(source: string): Site | string {
  if (!found.has(source)) found.set(source, search(source));
  return found.get(source)!;
}
