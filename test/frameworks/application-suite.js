// What each application must do, in each mode. Both serve the same routes, over apps/quotes.js.
import { expect, test } from 'vitest';
import { expectWordsServed } from '../support/recipes.js';

export const ORDER = { note: ' Press `Enter` ', price: '20' };

/** `run` is 'directly' or 'in-block'. */
export async function askForQuote({ origin, output }, run, order) {
  const headers = { 'content-type': 'application/json' };
  const response = await fetch(`${origin}/quote?run=${run}`, { method: 'POST', headers, body: JSON.stringify(order) });
  if (!response.ok) throw new Error(`the server answered ${response.status}\n${output.stderr}`);
  return response.json();
}

/** `getServer` gives what `startServer` did. */
export function testApplication(getServer) {
  const ask = (run, order) => askForQuote(getServer(), run, order);

  test('a block over own functions, configured packages and a schema answers as a direct call does', async ({
    annotate,
  }) => {
    expect(await ask('directly', ORDER)).toEqual({ share: '6.6666 EUR', note: 'Press <kbd>Enter</kbd>' });
    const times = [];
    for (let people = 1; people <= 20; people++) {
      const started = performance.now();
      const answer = await ask('in-block', { ...ORDER, people });
      times.push(Math.round(performance.now() - started));
      expect(answer).toEqual(await ask('directly', { ...ORDER, people }));
    }
    await annotate(`ms a request: ${times.join(' ')}`);
  });

  test('the schema refuses in a block what it refuses directly, in the same words', async () => {
    const order = { note: 1, price: '20', people: 0 };
    const answer = await ask('in-block', order);
    expect(answer.problems).toHaveLength(2);
    expect(answer).toEqual(await ask('directly', order));
  });

  test('an endless loop is stopped, and the server lives on', async () => {
    const url = `${getServer().origin}/spin`;
    const countTurns = async () => (await fetch(url)).json();
    const response = await fetch(url, { method: 'POST' });
    expect([response.status, await response.text()]).toEqual([503, expect.stringContaining('expired after 1 s')]);
    expect(await countTurns()).toBeGreaterThan(0);

    async function turnsDuringAnotherBlock() {
      const before = await countTurns();
      expect(await ask('in-block', ORDER)).toEqual(await ask('directly', ORDER));
      return (await countTurns()) - before;
    }
    await expect.poll(turnsDuringAnotherBlock, { timeout: 60_000 }).toBe(0);
  });

  test('the recipe answers, and gives a runaway match a 503', () => expectWordsServed(getServer().origin));

  // Whether a capture is slow depends on the machine's load.
  test('hardstop has warned of no lost state or write', () => {
    expect(getServer().output.stderr.match(/HARDSTOP_(?!SLOW_CAPTURE).*\n.*/g) ?? []).toEqual([]);
  });
}
