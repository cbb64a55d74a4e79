import { timeout } from 'hardstop';
import { quote } from '../quotes.js';

export async function POST(request) {
  const body = await request.json();
  if (request.nextUrl.searchParams.get('run') === 'directly') return Response.json(quote(body));
  return Response.json(await timeout(60, () => quote(body)));
}
