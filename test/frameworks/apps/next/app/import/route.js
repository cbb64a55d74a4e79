import { tryTimeout } from 'hardstop';

export async function POST(request) {
  const text = await request.text();
  const started = performance.now();
  const { value, error } = await tryTimeout(60, async () => (await import('marked')).marked.parseInline(text));
  return Response.json({ value, code: error?.code, message: error?.message, ms: performance.now() - started });
}
