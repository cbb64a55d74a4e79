export let count = 0;
export let other = 0;

export function increment() {
  return ++count;
}

export function incrementOther() {
  return ++other;
}

export default function double(n) {
  return 2 * n;
}

export const settings = { limit: 3, names: ['a', 'b'] };

export class ParseError extends SyntaxError {
  code = 'E_PARSE';

  constructor(message, line, options) {
    super(message, options);
    this.name = 'ParseError';
    this.line = line;
  }
}
