import { timeout, TimeoutError } from 'hardstop';
import { spin } from '../quotes.js';

const turns = new BigInt64Array(new SharedArrayBuffer(8));

export async function POST() {
  try {
    return await timeout(1, () => spin(turns));
  } catch (error) {
    if (error instanceof TimeoutError) return new Response(error.message, { status: 503 });
    throw error;
  }
}

export const GET = () => Response.json(Number(Atomics.load(turns, 0)));
