// The work of both applications: their own functions, two configured packages and a schema.
import { Decimal } from 'decimal.js';
import { marked } from 'marked';
import { z } from 'zod';

Decimal.set({ precision: 5, rounding: Decimal.ROUND_DOWN });
marked.use({ renderer: { codespan: ({ text }) => `<kbd>${text}</kbd>` } });

const Order = z.object({
  note: z.string().trim(),
  price: z.string().transform((text) => new Decimal(text)),
  people: z.number().int().positive().default(3),
});

const CURRENCY = 'EUR';
const label = (amount) => `${amount} ${CURRENCY}`;

export function quote(body) {
  const { data, error } = Order.safeParse(body);
  if (error) return { problems: error.issues.map(({ path, message }) => `${path}: ${message}`) };
  return { share: label(data.price.div(data.people)), note: marked.parseInline(data.note) };
}

export function spin(turns) {
  for (;;) Atomics.add(turns, 0, 1n);
}
