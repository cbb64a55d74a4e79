// The distinct scopes of a package's functions, and which of their variables can change.
import { opensDirectly } from '../closures/cells.ts';
import { WORKER_SCRIPT } from '../base/stacks.ts';
import { readClosure, readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { scriptById } from '../inspect/scripts.ts';
import { analyse, sourceOf } from '../syntax/analyse.ts';
import { isSurelyLocal, namesSeeminglyAssigned } from '../syntax/skim.ts';
import { methodsOf, PackageFiles } from './package-files.ts';
import type { Pictured, PicturedScope } from './picture.ts';

/** Reading a function's scopes costs about as much as this many variables, and then those that it has around it. */
const READ_COST = 150;
const MOST_COST = { own: 900_000, dependencies: 120_000 };
/** Of the functions that one factory has made. */
const MOST_READ_ALIKE = 48;
const MOST_NAMERS = 3;
/** A function this long makes a whole module anew, with variables of its own. */
const WHOLE_MODULE = 60_000;

interface Reader {
  node: number;
  source: string;
  scopes: number[];
}

type Draw = (file: string, scope: ScopeSnapshot, names: string[]) => Pictured[];

export class ScopeFinder {
  readonly found: PicturedScope[] = [];
  readonly files = new PackageFiles();
  /** Functions whose scopes their source shows, and which so need no read of their own. */
  readonly #evident = new Map<object, number[]>();
  readonly #snapshots: ScopeSnapshot[] = [];
  readonly #bySignature = new Map<string, number[]>();
  readonly #readers: Reader[] = [];
  /** For each source, the innermost scope of each function that has been read with it. */
  readonly #alike = new Map<string, (number | undefined)[]>();
  readonly #cost = { own: 0, dependencies: 0 };

  /** Gives `undefined` for one of Node's functions, and once the search has come to its bounds. */
  find(fn: object, node: number, isOwn: boolean, draw: Draw): number[] | undefined {
    const evident = this.#evident.get(fn);
    if (!evident) return this.#read(fn, node, isOwn, draw);
    this.#note(fn, node, evident);
    return evident;
  }

  findChangingVariables(): void {
    const namers = new Map<PicturedScope, Map<string, Reader[]>>();
    for (const reader of this.#readers) {
      if (reader.source.length > WHOLE_MODULE && !reader.source.startsWith('class')) continue;
      const mayAssign = namesSeeminglyAssigned(reader.source).some(
        (name) => this.#scopeOf(reader, name) && !isSurelyLocal(name, reader.source),
      );
      for (const { name, assigned } of (mayAssign && analyse(reader.source)?.free) || []) {
        const scope = this.#scopeOf(reader, name);
        // A compiler's helper replaces itself on first use, on each side by itself.
        if (!scope || (assigned && this.#isHeldBy(reader, scope, name))) continue;
        if (assigned) scope.namers.set(name, []);
        const byName = namers.get(scope) ?? new Map<string, Reader[]>();
        namers.set(scope, byName.set(name, [...(byName.get(name) ?? []), reader]));
      }
    }
    for (const [scope, byName] of namers) {
      for (const [name, nodes] of scope.namers) {
        const cost = ({ source }: Reader): number => source.length + (opensDirectly(analyse(source)!, name) ? 0 : 1e6);
        const best = byName.get(name)!.sort((one, other) => cost(one) - cost(other));
        nodes.push(...best.slice(0, MOST_NAMERS).map(({ node }) => node));
      }
    }
  }

  #read(fn: object, node: number, isOwn: boolean, draw: Draw): number[] | undefined {
    const account = isOwn ? 'own' : 'dependencies';
    const source = sourceOf(fn);
    const alike = this.#alike.get(source) ?? [];
    if (this.#cost[account] > MOST_COST[account] || alike.length >= MOST_READ_ALIKE) return undefined;
    const closure = readClosure(fn);
    const script = closure && scriptById(closure.location.scriptId);
    if (!script || script.name.startsWith('node:') || script.name === WORKER_SCRIPT) return undefined;
    this.#cost[account] += READ_COST;
    const firstNew = this.found.length;
    const scopes = closure.scopes.map((snapshot, depth) => {
      const names = Object.keys(snapshot.object);
      this.#cost[account] += names.length;
      const signature = `${script.id}:${closure.scopes.length - depth}:${names.length}:${names[0]}`;
      const known = this.#bySignature.get(signature) ?? [];
      // Two functions from one place have two innermost scopes, even while those hold the same.
      const mayShare = (index: number): boolean => depth > 0 || closure.scopes.length === 1 || !alike.includes(index);
      let index = known.find((each) => mayShare(each) && this.#holdsTheSame(each, snapshot, names));
      if (index === undefined) {
        index = this.#snapshots.push(snapshot) - 1;
        this.#bySignature.set(signature, [...known, index]);
        const values = draw(script.file, snapshot, names);
        this.found.push({ file: script.file, names, values, namers: new Map(), users: 0 });
      }
      return index;
    });
    this.#alike.set(source, [...alike, scopes[0]]);
    for (const [depth, index] of scopes.entries()) {
      if (index < firstNew) continue;
      for (const declared of this.files.declaredIn(this.#snapshots[index]!, script.file))
        if (!this.#evident.has(declared)) this.#evident.set(declared, scopes.slice(depth));
    }
    this.#note(fn, node, scopes);
    return scopes;
  }

  #note(fn: object, node: number, scopes: number[]): void {
    const source = sourceOf(fn);
    for (const index of scopes) this.found[index]!.users++;
    this.#readers.push({ node, source, scopes });
    if (source.startsWith('class')) for (const method of methodsOf(fn, source)) this.#evident.set(method, scopes);
  }

  #isHeldBy({ node }: Reader, { names, values }: PicturedScope, name: string): boolean {
    const value = values[names.indexOf(name)];
    return Array.isArray(value) && value[0] === node;
  }

  #scopeOf({ scopes }: Reader, name: string): PicturedScope | undefined {
    return this.found[scopes.find((index) => name in this.#snapshots[index]!.object) ?? -1];
  }

  #holdsTheSame(index: number, snapshot: ScopeSnapshot, names: string[]): boolean {
    const known = this.#snapshots[index]!;
    return names.every((name) => Object.is(readVariable(known, name), readVariable(snapshot, name)));
  }
}
