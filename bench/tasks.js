// The work that every contender is given.
export const increment = (n) => n + 1;

export const echo = (value) => value;

export function spin() {
  for (;;);
}

/** Backtracks without end on a long run of word characters that is not followed by what it wants. */
const LOG_LINE = /^(\d+\.){3}\d+ "(GET|POST) \/(\w+\/?)+" (\d{3})$/;

export const statusOf = (line) => Number(LOG_LINE.exec(line)?.[4] ?? 0);
