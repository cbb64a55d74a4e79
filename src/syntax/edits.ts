export interface Edit {
  start: number;
  end: number;
  text: string;
}

/** Stands in an edit for the variable through which rewritten code reaches the runtime. */
export const RUNTIME = '\0';

export function insert(at: number, text: string): Edit {
  return { start: at, end: at, text };
}

/** Keeps the line breaks of what it replaces, and the width where it can, so that stack traces stay true. */
export function replace(source: string, { start, end }: { start: number; end: number }, text: string): Edit {
  const blanks = source.slice(start, end).replace(/[^\n]/g, ' ');
  const firstBreak = blanks.indexOf('\n');
  return { start, end, text: text + blanks.slice(firstBreak < 0 ? text.length : Math.min(text.length, firstBreak)) };
}

export function applyEdits(source: string, edits: Edit[], runtime: string): string {
  let result = '';
  let done = 0;
  for (const { start, end, text } of edits.toSorted((a, b) => a.start - b.start || a.end - b.end)) {
    result += source.slice(done, start) + text.replaceAll(RUNTIME, () => runtime);
    done = end;
  }
  return result + source.slice(done);
}
