// What the server does with a comment: validates it with zod, and renders it with markdown-it.
import { parentPort } from 'node:worker_threads';
import { z } from 'zod';
import { render } from './markdown.js';

const comment = z.object({
  // Backtracks without end on a long word that is followed by anything else.
  author: z.string().regex(/^(\w+\s?)*$/),
  email: z.email(),
  rating: z.number().int().min(1).max(5),
  tags: z.array(z.string()).max(8).default([]),
  text: z.string().max(10_000),
});

export function publish(body) {
  const { author, text } = comment.parse(body);
  return { author, html: render(text) };
}

export const guard = (author) => publish({ author, email: 'al@example.com', rating: 4, text: 'It *works*.' }).html;

/** Piscina's task. It says when it starts, so that its limit, like hardstop's, leaves out the queue and a thread's start. */
export function announced({ id, body }) {
  parentPort.postMessage({ started: id });
  return publish(body);
}
