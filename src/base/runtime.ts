export const otherRuntime = 'bun' in process.versions ? 'Bun' : 'deno' in process.versions ? 'Deno' : undefined;
