import type { Key } from './trail.ts';
import type { TapeWriter } from './writer.ts';

function wellKnownName(symbol: symbol): string | undefined {
  const name = symbol.description?.slice('Symbol.'.length);
  return name && Reflect.get(Symbol, name) === symbol ? name : undefined;
}

/** Whether every thread has this very symbol. */
export const isUniversal = (symbol: symbol): boolean => (Symbol.keyFor(symbol) ?? wellKnownName(symbol)) !== undefined;

export function writeSymbol(writer: TapeWriter, symbol: symbol, key: Key): void {
  const { description } = symbol;
  if (Symbol.keyFor(symbol) !== undefined) return void writer.make(symbol, key, 'registeredSymbol', [description]);
  const name = wellKnownName(symbol);
  if (name) return void writer.make(symbol, key, 'wellKnownSymbol', [name]);
  writer.make(symbol, key, 'symbol', [description]);
  writer.anchor(symbol);
}
