// What the text of a package's files shows at a glance.
import { readFileSync } from 'node:fs';
import { types } from 'node:util';
import { isObject } from '../base/checks.ts';
import { ownKeys, ownValue } from '../base/objects.ts';
import { readVariable, type ScopeSnapshot } from '../inspect/internals.ts';
import { sourceOf } from '../syntax/analyse.ts';

const DECLARATION = /(?:^|[;{}\n])\s*(?:export\s+)?(?:async\s+)?(?:function[\s*]+|class\s+)([\w$]+)/g;
const GIVEN_A_VALUE = /(?<![\w$])[\w$]+(?=\s*=[^=>])/g;
const FUNCTION_EXPRESSION = /^(?:async\s*)?(?:function\b|\([^)]*\)\s*=>|[\w$]+\s*=>)/;

export function textOf(file: string): string {
  try {
    return readFileSync(file, 'latin1');
  } catch {
    return '';
  }
}

const isFunction = (value: unknown): value is object => typeof value === 'function' && !types.isProxy(value);

/** The methods and accessors that a class was written with. They have its scopes. */
export function methodsOf(type: object, source: string): object[] {
  const members = [type, ownValue(type, 'prototype')]
    .filter(isObject)
    .flatMap((home) => ownKeys(home).flatMap((key) => Object.values(Object.getOwnPropertyDescriptor(home, key)!)));
  return members.filter(isFunction).filter((member) => {
    const text = sourceOf(member);
    return member !== type && !FUNCTION_EXPRESSION.test(text) && source.includes(text);
  });
}

export class PackageFiles {
  readonly withGlobals: string[] = [];
  /** For each file, the names that only declarations of functions and classes give a value. */
  readonly #declared = new Map<string, Set<string>>();

  /** The functions that are declared directly in this scope. */
  declaredIn(scope: ScopeSnapshot, file: string): object[] {
    const declared = this.#declared.get(file) ?? this.#skim(file);
    return Object.keys(scope.object).flatMap((name) => {
      const value = declared.has(name) && readVariable(scope, name);
      return isFunction(value) && ownValue(value, 'name') === name ? value : [];
    });
  }

  #skim(file: string): Set<string> {
    const text = textOf(file);
    const declared = new Set(Array.from(text.matchAll(DECLARATION), ([, name]) => name!));
    for (const name of text.match(GIVEN_A_VALUE) ?? []) declared.delete(name);
    if (/\bglobal(This)?\b/.test(text)) this.withGlobals.push(file);
    this.#declared.set(file, declared);
    return declared;
  }
}
