import { z } from 'zod';

const user = z.object({
  id: z.number().int().nonnegative(),
  name: z.string().min(2).max(40),
  email: z.email(),
  role: z.enum(['reader', 'editor']),
  tags: z.array(z.string()).default([]),
  age: z.number().min(18).optional(),
  active: z.boolean(),
});

export function work(n) {
  const input = { id: n, name: `user ${n}`, email: 'al@example.com', role: 'editor', age: 10 + (n % 60), active: true };
  const { data, error } = user.safeParse(input);
  return data ? `${data.name} ${data.tags.length}` : error.issues[0].message;
}
